"""Lets the command that began a run resume it, although the shipped `go1_flat` has other defaults than in format 1."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig

from mjfleet.cli.hydra_edge.config_files import CONF
from mjfleet.cli.hydra_edge.scene_files import typed_keys
from mjfleet.config import build
from mjfleet.storage.run_folder import RunCfg, RunFolder

log = logging.getLogger(__name__)

Key = tuple[str, ...]

_NEW_TERMS = [("task", "observations", "critic", "terms", "velocity_error"), ("task", "rewards", "miss")]


def keep_stored_defaults(config: dict[str, Any]) -> None:
    """Where the resumed run began with the earlier defaults, they replace those that `task/go1_flat.yaml` has now."""
    if config["run"]["resume"] is not True or not all(_at(config, key) for key in _NEW_TERMS):
        return
    checkpoint = RunFolder(build(RunCfg, config["run"], "run"), "").peek()
    if checkpoint is None or not checkpoint.config or any(_at(checkpoint.config, key) for key in _NEW_TERMS):
        return
    typed, kept = set(typed_keys(HydraConfig.get().overrides.task)), []
    for key, default in _leaves(yaml.safe_load((CONF / "task/go1_flat.yaml").read_text())):
        stored, name = _at(checkpoint.config, key), ".".join(key)
        if _at(config, key) == default != stored and name not in typed:
            parent = _at(config, key[:-1])
            if stored is None:
                del parent[key[-1]]
            else:
                parent[key[-1]] = stored
            kept.append(name)
    if kept:
        log.info("This run began with earlier defaults, and keeps its own %s.", ", ".join(kept))


def _leaves(node: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    """A whole term counts as one."""
    if isinstance(node, Mapping) and "func" not in node:
        for name, child in node.items():
            yield from _leaves(child, (*key, name))
    else:
        yield key, node


def _at(node: Any, key: Key) -> Any:
    for name in key:
        node = node.get(name) if isinstance(node, Mapping) else None
    return node
