"""Lets a config choose another algorithm than the default, whose keys the schema and most task files hold."""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

log = logging.getLogger(__name__)


def is_another_algorithm(base: Mapping[str, Any], config: Any) -> bool:
    default = base.get("algo", {}).get("func")
    chosen = config.algo.get("func", default) if isinstance(config.get("algo"), Mapping) else default
    return default is not None and chosen != default


def open_algorithm_keys(base: Mapping[str, Any], overrides: Sequence[str]) -> list[str]:
    """Let through the keys of `algo` that the schema lacks. The algorithm's own dataclass checks them."""
    keys = [re.match(r"algo\.(\w+)", item) for item in overrides]
    known = base.get("algo", {})
    return [f"++{item}" if key and key[1] not in known else item for item, key in zip(overrides, keys, strict=True)]


class DefaultAlgorithmSettings:
    """A task, preset or experiment that chooses no algorithm, and sets only the default one's keys, tunes that one."""

    def __init__(self, base: Mapping[str, Any]) -> None:
        self._name, self._keys = base["algo"]["func"], base["algo"].keys() - {"func"}
        self._dropped: dict[str, None] = {}

    def drop(self, path: str, content: dict[str, Any]) -> None:
        name = re.sub(r"\.ya?ml$", "", path)
        if name == f"algo/{self._name}":
            content.clear()
        chooses = "/algo" in str(content.get("defaults"))
        settings = content.get("algo")
        if (
            name.startswith(("task/", "preset/", "experiment/"))
            and settings
            and not chooses
            and set(settings) <= self._keys
        ):
            del content["algo"]
            self._dropped[name] = None

    def report(self) -> None:
        if self._dropped:
            log.info("The `algo` settings of %s are for %s, and do not apply.", " and ".join(self._dropped), self._name)
