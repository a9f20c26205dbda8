"""`torch.save` files of tensors and plain data, which load without running code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from mjfleet.errors import ConfigError
from mjfleet.storage.files import write_atomically


class DamagedCheckpoint(ConfigError):
    """The file is cut short, altered, or no checkpoint at all."""


def save_tensors(path: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_atomically(path, buffer.getvalue())


def load_tensors(path: Path, key: str) -> dict[str, Any]:
    """A file without this key is of another kind."""
    try:
        with zipfile.ZipFile(path) as archive:  # torch does not verify its own checksums
            if archive.testzip() is not None:
                raise ValueError("a checksum does not match")
        content = torch.load(path, map_location="cpu", weights_only=True)
        if key not in content.keys():  # noqa: SIM118, since it may be no dict
            raise ValueError(f"it has no {key}")
    except Exception as error:  # zipfile and torch raise many kinds, depending on where the damage is
        reason = str(error).partition("\n")[0][:120]
        raise DamagedCheckpoint(f"{path} is damaged, or is no mjfleet checkpoint ({reason})") from error
    return content
