"""Writing a file so that it is never seen in part."""

import os
from pathlib import Path

from mjfleet.errors import RunError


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
