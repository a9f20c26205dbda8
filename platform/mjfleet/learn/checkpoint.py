"""The checkpoint format: one `torch.save` file of tensors and plain data, which loads without running code."""

import io
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from mjfleet.errors import ConfigError, RunError, require

FORMAT = 1


class DamagedCheckpoint(ConfigError):
    """The file is cut short, altered, or no checkpoint at all."""


@dataclass
class Checkpoint:
    iteration: int
    config: dict[str, Any] | None
    """The run's resolved config; None for a task assembled in Python."""
    interface: dict[str, Any]
    """The layout of the observations and actions that the policy was trained on."""
    network: dict[str, Any]
    """The policy's `NetworkCfg`."""
    learner: dict[str, Any]
    driver: dict[str, Any]
    worlds: list[dict[str, torch.Tensor]]
    """A snapshot of each shard."""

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
            version == FORMAT,
            f"{path} has format {version}, and this mjfleet reads {FORMAT}: upgrade mjfleet",
        )
        return Checkpoint(**content)


def write_atomically(path: Path, content: bytes) -> None:
    """Readers find the old file or the whole new one, whenever the writer or the machine dies."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise RunError(f"cannot write {path}: {error.strerror}. Earlier files are whole.") from error
