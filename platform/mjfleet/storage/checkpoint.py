"""The checkpoint format: one `torch.save` file of tensors and plain data, which loads without running code."""

import io
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from mjfleet.config import imports_limited_to
from mjfleet.errors import ConfigError, require
from mjfleet.learn.policy import Spaces, StoredPolicy
from mjfleet.storage.files import write_atomically
from mjfleet.storage.migrations import MIGRATIONS

FORMAT = 2


class DamagedCheckpoint(ConfigError):
    """The file is cut short, altered, or no checkpoint at all."""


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

    def stored_policy(self, trust: Sequence[str] = ()) -> StoredPolicy:
        """`trust` names the modules that its class may come from, besides installed task packages."""
        with imports_limited_to(trust):
            return StoredPolicy.of(self.policy, Spaces.of(self.interface), self.learner["policy"])

    def save(self, path: Path) -> None:
        buffer = io.BytesIO()
        torch.save({"format": FORMAT, **vars(self)}, buffer)
        write_atomically(path, buffer.getvalue())

    @staticmethod
    def load(path: Path) -> "Checkpoint":
        try:
            with zipfile.ZipFile(path) as archive:  # torch does not verify its own checksums
                if archive.testzip() is not None:
                    raise ValueError("a checksum does not match")
            content = torch.load(path, map_location="cpu", weights_only=True)
            version = content.pop("format")
        except Exception as error:  # zipfile and torch raise many kinds, depending on where the damage is
            reason = str(error).partition("\n")[0][:120]
            raise DamagedCheckpoint(f"{path} is damaged, or is no mjfleet checkpoint ({reason})") from error
        require(
            version in (*MIGRATIONS, FORMAT),
            f"{path} has format {version}, and this mjfleet reads up to {FORMAT}: upgrade mjfleet",
        )
        for earlier in range(version, FORMAT):
            content = MIGRATIONS[earlier](content)
        return Checkpoint(**content)
