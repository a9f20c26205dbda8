"""A command line, before Hydra sees it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from mjfleet.commands import quoted
from mjfleet.errors import ConfigError, require, unknown

_OPEN_KEYS = (
    "eval.sweep",
    "eval.pin.",
    "eval.thresholds",
    "variant.",
    "variant=",
)  # empty at first, so every entry is new
_PATH_KEYS = ("run.dir", "checkpoint", "evaluation", "divergence", "out", "model", "train.init_from", "log")


@dataclass
class Arguments:
    """Hydra's parser takes the overrides only in one run, with no flag among them."""

    flags: list[str]
    overrides: list[str]
    config_dirs: list[str] = field(default_factory=list)

    @staticmethod
    def parse(arguments: Sequence[str]) -> "Arguments":
        parsed, rest = Arguments([], []), iter(arguments)
        for item in rest:
            if item.partition("=")[0] in ("--config-dir", "-cd"):
                parsed.config_dirs.append(item.partition("=")[2] or next(rest, ""))
                require(parsed.config_dirs[-1], "--config-dir needs a folder")
            elif not item.startswith("-") and re.match(r"~|[^=\s]+=", item):
                parsed.overrides.append(_eased(item))
            else:
                parsed.flags.append(item)
        return parsed

    def value(self, key: str) -> Any:
        """What the last override of a key says, or None."""
        given = [item for item in self.overrides if item.lstrip("+").startswith(f"{key}=")]
        try:
            parsed = OverridesParser.create().parse_override(given[-1]) if given else None
        except HydraException as error:
            raise ConfigError(f"cannot read {given[-1]!r}: {error}") from error
        require(not (parsed and parsed.is_sweep_override()), f"{key} takes one value, or a list: [a,b]")
        return parsed and parsed.value()

    def only(self, command: str, keys: Sequence[str]) -> None:
        """Refuse overrides that the command would ignore."""
        for override in self.overrides:
            key = re.split(r"[=@]", override.lstrip("+~"))[0]
            if not any(f"{key}.".startswith((f"{known}.", f"{known}/")) for known in keys):
                raise ConfigError(f"{override!r} would do nothing in {command}: {unknown('key', key, keys)}")

    @property
    def swept(self) -> list[str]:
        """The overrides that give several values."""
        try:
            parsed = OverridesParser.create().parse_overrides(self.overrides)
        except HydraException as error:
            raise ConfigError(str(error).strip()) from error
        return [item for item, override in zip(self.overrides, parsed, strict=True) if override.is_sweep_override()]

    @property
    def sweeps(self) -> bool:
        return bool({"-m", "--multirun"} & set(self.flags)) or self.value("hydra.mode") == "MULTIRUN"


def _eased(override: str) -> str:
    """Let through what people mean, and Hydra's grammar would refuse: paths, letters beyond ASCII, new entries."""
    key, _, value = override.partition("=")
    if not re.fullmatch(r"""[\[{].*[]}]|["'].*["']|.*\$\{.*|(glob|choice)\(.*\)|null|""", value):
        if key in _PATH_KEYS:
            return f"{key}={quoted(value)}"
        # A task is named after a file, which may be called `007`. Commas still separate the values of a sweep.
        if key == "task" or key.endswith(".file") or not value.isascii():
            return f"{key}={','.join(map(quoted, value.split(',')))}"
    return f"++{override}" if override.startswith(_OPEN_KEYS) else override
