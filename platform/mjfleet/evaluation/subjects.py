"""The policies that are evaluated, exported or played."""

import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from mjfleet.config import build
from mjfleet.env.interface import Interface, difference
from mjfleet.errors import ConfigError, require
from mjfleet.fleet.run_folder import newest_checkpoint
from mjfleet.fleet.storage import fetch
from mjfleet.learn.checkpoint import Checkpoint
from mjfleet.learn.networks import NetworkCfg, Policy, Weights


@dataclass
class Brain:
    """Just enough of a checkpoint to act."""

    network: NetworkCfg
    weights: Weights

    def on(self, device: torch.device) -> Policy:
        inputs, outputs = len(self.weights["normalizer.mean"]), len(self.weights["log_std"])
        policy = Policy(self.network, inputs, outputs, device)
        policy.load_state_dict(self.weights)
        return policy.requires_grad_(False)


@dataclass
class Subject:
    label: str
    checkpoint: Checkpoint

    @property
    def brain(self) -> Brain:
        return Brain(build(NetworkCfg, self.checkpoint.network), self.checkpoint.learner["policy"])

    def require_fit(self, interface: Interface) -> None:
        if changed := difference(self.checkpoint.interface, interface, groups=("actor",)):
            raise ConfigError(f"checkpoint {self.label!r} and the task differ: {changed}")

    def slim(self) -> Checkpoint:
        """The checkpoint without what only a resume needs."""
        learner: dict[str, dict[str, Tensor]] = {"policy": self.checkpoint.learner["policy"]}
        driver = {name: self.checkpoint.driver[name] for name in ("settings", "ranges")}
        return replace(self.checkpoint, learner=learner, driver=driver, worlds=[])


def load_subjects(locations: str | Sequence[str]) -> list[Subject]:
    """Each location is a checkpoint file, a run's folder, or a sweep's folder of runs.

    Labels are the shortest ends of the paths that tell them apart.
    """
    found: list[tuple[str, Checkpoint]] = []
    for location in [locations] if isinstance(locations, str) else locations:
        path = fetch(location)
        require(path.exists(), f"checkpoint: there is nothing at {location}")
        if path.is_file():
            found.append((location, Checkpoint.load(path)))
            continue
        runs = [path] if (path / "checkpoints").is_dir() else [path.parent] if path.name == "checkpoints" else []
        runs = runs or sorted((item.parent for item in path.glob("*/checkpoints")), key=lambda p: (len(p.name), p))
        saved = [(run, checkpoint) for run in runs if (checkpoint := newest_checkpoint(run))]
        require(saved, f"checkpoint: {location} holds no checkpoint, and no run that has one")
        found += [(f"{location}/{run.name}" if run.parent == path else location, item) for run, item in saved]
    paths = [Path(os.path.normpath(name)).parts for name, _ in found]
    require(len(set(paths)) == len(paths) > 0, "checkpoint: give at least one, and none twice")
    depth = next(n for n in itertools.count(1) if len({parts[-n:] for parts in paths}) == len(paths))
    return [Subject(str(Path(*parts[-depth:])), item) for parts, (_, item) in zip(paths, found, strict=True)]
