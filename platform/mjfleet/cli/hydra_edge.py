"""Runs Hydra, and hands on plain data."""

import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from mjfleet.commands import quoted
from mjfleet.errors import ConfigError, RunError, require, unknown

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"

# A run has its own folder and logging, so Hydra's are switched off.
_QUIET = ("hydra.run.dir=.", "hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none")
_OPEN_KEYS = ("eval.sweep", "eval.thresholds", "variant.", "variant=")  # empty at first, so every entry is new
_PATH_KEYS = ("run.dir", "checkpoint", "evaluation", "out")
_SECRETS = ("WANDB_API_KEY", "RAY_AUTH_TOKEN")


@dataclass
class Arguments:
    """A command line. Hydra's parser takes the overrides only in one run, with no flag among them."""

    flags: list[str]
    overrides: list[str]

    @staticmethod
    def parse(arguments: Sequence[str]) -> "Arguments":
        overrides = [item for item in arguments if not item.startswith("-") and re.match(r"~|[^=\s]+=", item)]
        return Arguments([item for item in arguments if item not in overrides], [_eased(item) for item in overrides])

    def value(self, key: str) -> Any:
        """What the last override of a key says, or None."""
        given = [item for item in self.overrides if item.lstrip("+").startswith(f"{key}=")]
        with _hydra_errors():
            parsed = OverridesParser.create().parse_override(given[-1]) if given else None
            require(not (parsed and parsed.is_sweep_override()), f"{key} takes one value, or a list: [a,b]")
            return parsed and parsed.value()

    def only(self, command: str, keys: Sequence[str]) -> None:
        """Refuse overrides that the command would ignore."""
        for override in self.overrides:
            key = re.split(r"[=@]", override.lstrip("+~"))[0]
            if not any(f"{key}.".startswith((f"{known}.", f"{known}/")) for known in keys):
                raise ConfigError(f"{override!r} would do nothing in {command}: {unknown('key', key, keys)}")

    @property
    def sweeps(self) -> bool:
        return bool({"-m", "--multirun"} & set(self.flags)) or self.value("hydra.mode") == "MULTIRUN"


def launch(base: Mapping[str, Any], name: str, arguments: Arguments, job: Callable[[dict[str, Any]], Any]) -> None:
    """Run `job` on the config that the command line composes over `base`, or on each one of a sweep."""
    _register(base)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra would otherwise swallow the error and exit with 1
    flags, folders = arguments.flags, [str(Path.cwd())]
    for flag, value in zip(flags, [*flags[1:], ""], strict=False):
        if flag in ("--config-dir", "-cd") or flag.startswith("--config-dir="):
            folders.append(flag.partition("=")[2] or value)
            require(Path(folders[-1]).is_dir(), f"--config-dir: there is no folder at {folders[-1]}")
    # So that a user's terms can sit beside their configs. Last, so that they shadow nothing.
    paths = [str(Path(folder).absolute()) for folder in folders]

    in_sweep, held = arguments.sweeps, list[Exception]()

    def run(config: DictConfig) -> Any:
        sys.path += [path for path in paths if path not in sys.path]
        try:
            resolved = _resolve(config)
            _locate_files(resolved.get("scene"), paths)
            return job(resolved)
        except (ConfigError, RunError) as error:
            if in_sweep:  # its other jobs go on, and Hydra names the one that failed
                raise
            held.append(error)  # Hydra would print a line of its own before ours
            return None

    argv, sys.argv = sys.argv, ["mjfleet", *flags, *_QUIET, *arguments.overrides]
    try:
        with _hydra_errors(lambda: _known_keys(base, name, arguments.overrides)):
            hydra.main(str(CONF), name, version_base="1.3")(run)()
    finally:
        sys.argv = argv
    if held:
        raise held[0]


def compose(base: Mapping[str, Any], name: str, overrides: Sequence[str]) -> dict[str, Any]:
    """The config for some overrides, for use from Python."""
    _register(base)
    with _hydra_errors(lambda: _known_keys(base, name, overrides)):
        return _resolve(_compose(name, overrides))


def _compose(name: str, overrides: Sequence[str]) -> DictConfig:
    """Also works inside a program that uses Hydra itself."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            return hydra.compose(name, list(overrides))
    finally:
        GlobalHydra.instance().hydra = outer


def _register(base: Mapping[str, Any]) -> None:
    """`base` gives Hydra the keys and defaults. Values are checked when `config.build` makes dataclasses of them."""

    def literal(node: Any) -> Any:
        """It may come from a checkpoint, whose text must not be taken for an interpolation."""
        if isinstance(node, Mapping):
            return {key: literal(value) for key, value in node.items()}
        if isinstance(node, list):
            return [literal(value) for value in node]
        return re.sub(r"(\\*)\$\{", r"\1\1\\${", node) if isinstance(node, str) else node

    ConfigStore.instance().store(name="schema", node=literal(base))


def _resolve(config: DictConfig) -> dict[str, Any]:
    resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    for name in _SECRETS:
        secret = os.environ.get(name, "")
        require(
            len(secret) < 8 or secret not in repr(resolved), f"the config holds the value of {name}, and would be saved"
        )
    return resolved


def _locate_files(node: Any, folders: Sequence[str], parent: str = "") -> None:
    """Find a scene's files in the working directory or in --config-dir, and note where, for later commands."""
    for key, value in node.items() if isinstance(node, dict) else ():
        if isinstance(value, str) and (key == "file" or parent in ("variants", "folder")):
            found = next((path for folder in folders if (path := Path(folder, value)).exists()), None)
            if found and not Path(value).is_absolute():  # a job's directory is another one each time
                node[key] = os.path.relpath(found) if "working_dir_files" in found.parts else str(found)
        elif key != "params":
            _locate_files(value, folders, key)


def _eased(override: str) -> str:
    """Let through two things that people mean, and that Hydra's grammar would refuse."""
    key, _, value = override.partition("=")
    if key in _PATH_KEYS and not re.fullmatch(r"""\[.*]|".*"|'.*'|.*\$\{.*|null|""", value):
        return f"{key}={quoted(value)}"
    return f"++{override}" if override.startswith(_OPEN_KEYS) else override


@contextmanager
def _hydra_errors(known_keys: Callable[[], list[str]] = list) -> Iterator[None]:
    try:
        yield
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        raise unknown(group or "config", name, error.options or ()) from error
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        if found := re.match(r"Could not override '([\w.]+)'", str(error)):
            hint = f"To add a new key, write +{found[1]}=VALUE."
            raise ConfigError(f"{unknown('key', found[1], known_keys())} {hint}") from error
        cause = f"\n{error.__cause__}" if error.__cause__ else ""
        raise ConfigError(f"{str(error).strip()}{cause}") from error


def _known_keys(base: Mapping[str, Any], name: str, overrides: Sequence[str]) -> list[str]:
    def keys(node: Any, prefix: str) -> Iterator[str]:
        for key, child in node.items() if isinstance(node, Mapping) else ():
            yield f"{prefix}{key}"
            yield from keys(child, f"{prefix}{key}.")

    groups = [folder.name for folder in CONF.iterdir() if folder.is_dir()]
    choices = [item for item in overrides if item.partition("=")[0] in groups and "," not in item]
    try:
        return [*groups, *keys(OmegaConf.to_container(_compose(name, choices)), "")]
    except HydraException:  # the choices may be in a folder of the user's
        return [*groups, *keys(base, "")]
