"""The checkpoint format: one `torch.save` file of tensors and plain data, which loads without running code."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from mjfleet.config import imports_limited_to
from mjfleet.errors import require
from mjfleet.learn.policy import Spaces, StoredPolicy
from mjfleet.motion.clip import Motion
from mjfleet.storage.migrations import MIGRATIONS
from mjfleet.storage.replay_files import ReplayRounds
from mjfleet.storage.tensor_files import load_tensors, save_tensors

FORMAT = 3


@dataclass
class Checkpoint:
    iteration: int
    config: dict[str, Any] | None
    """The run's resolved config; None for a task assembled in Python."""
    interface: dict[str, Any]
    """The layout of the observations and actions that the policy was trained on."""
    policy: dict[str, Any]
    """Its class and settings. Its weights are the learner's."""
    learner: dict[str, Any]
    driver: dict[str, Any]
    worlds: list[dict[str, torch.Tensor]]
    """A snapshot of each shard."""
    replay: ReplayRounds = field(default_factory=dict)
    """It is in the run's folder and not in this file, and is read for a resume only."""
    motion: dict[str, Any] | None = None
    """The clips of a task that tracks some."""

    def stored_motion(self) -> Motion | None:
        return Motion.from_stored(self.motion) if self.motion else None

    def stored_policy(self, trust: Sequence[str] = ()) -> StoredPolicy:
        """`trust` names the modules that its class may come from, besides installed task packages."""
        with imports_limited_to(trust):
            return StoredPolicy.of(self.policy, Spaces.of(self.interface), self.learner["policy"])

    def save(self, path: Path) -> None:
        content = {name: value for name, value in vars(self).items() if name != "replay"}
        save_tensors(path, {"format": FORMAT, **content})

    @staticmethod
    def load(path: Path) -> "Checkpoint":
        content = load_tensors(path, "format")
        version = content.pop("format")
        require(
            version in (*MIGRATIONS, FORMAT),
            f"{path} has format {version}, and this mjfleet reads up to {FORMAT}: upgrade mjfleet",
        )
        for earlier in range(version, FORMAT):
            content = MIGRATIONS[earlier](content)
        return Checkpoint(**content)
