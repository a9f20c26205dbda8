"""The policies that are evaluated, exported or played."""

import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from mjfleet.env.interface import Interface, difference
from mjfleet.env.randomization.cfg import Ranges
from mjfleet.errors import ConfigError, require, within
from mjfleet.learn.policy import StoredPolicy
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.storage.lookup import checkpoints_at


@dataclass
class Subject:
    label: str
    checkpoint: Checkpoint
    policy: StoredPolicy

    @property
    def training_ranges(self) -> Ranges:
        return self.checkpoint.driver["in_force"]["ranges"]

    @property
    def variant_weights(self) -> dict[str, dict[str, float]] | None:
        """Those in training, by entity and variant, if the checkpoint has them."""
        return self.checkpoint.driver.get("fixed", {}).get("the variants")

    def require_fit(self, interface: Interface) -> None:
        if changed := difference(self.checkpoint.interface, interface, self.policy.on(torch.device("cpu")).groups):
            raise ConfigError(f"checkpoint {self.label!r} and the task differ: {changed}")

    def slim(self) -> Checkpoint:
        """The checkpoint without what only a resume needs."""
        driver = {"in_force": self.checkpoint.driver["in_force"], "fixed": {"the variants": self.variant_weights}}
        return replace(self.checkpoint, learner={"policy": self.policy.weights}, driver=driver, worlds=[])


def load_subjects(locations: str | Sequence[str], trust: Sequence[str] = ()) -> list[Subject]:
    """Each location is a checkpoint file, a run's folder, or a sweep's folder of runs.

    Labels are the shortest ends of the paths that tell them apart.
    """
    places = [locations] if isinstance(locations, str) else locations
    with within("checkpoint"):
        found = [item for place in places for item in checkpoints_at(place)]
    paths = [Path(os.path.normpath(name)).parts for name, _ in found]
    require(len(set(paths)) == len(paths) > 0, "checkpoint: give at least one, and none twice")
    depth = next(n for n in itertools.count(1) if len({parts[-n:] for parts in paths}) == len(paths))
    labels = [str(Path(*parts[-depth:])) for parts in paths]
    return [Subject(label, item, item.stored_policy(trust)) for label, (_, item) in zip(labels, found, strict=True)]
