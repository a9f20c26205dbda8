"""Finds the checkpoints that a user means."""

from pathlib import Path

from mjfleet.errors import require
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.storage.folder import fetch
from mjfleet.storage.run_folder import newest_checkpoint


def checkpoints_at(location: str) -> list[tuple[str, Checkpoint]]:
    """With the location of each: a checkpoint file, the newest of a run's folder, or those of a sweep's runs."""
    path = fetch(location)
    require(path.exists(), f"there is nothing at {location}")
    if path.is_file():
        return [(location, Checkpoint.load(path))]
    runs = [path] if (path / "checkpoints").is_dir() else [path.parent] if path.name == "checkpoints" else []
    runs = runs or sorted((item.parent for item in path.glob("*/checkpoints")), key=lambda p: (len(p.name), p))
    saved = [(run, checkpoint) for run in runs if (checkpoint := newest_checkpoint(run))]
    require(saved, f"{location} holds no checkpoint, and no run that has one")
    return [(f"{location}/{run.name}" if run.parent == path else location, item) for run, item in saved]


def one_checkpoint(location: str | Path) -> Checkpoint:
    (first, checkpoint), *others = checkpoints_at(str(location))
    require(not others, f"{location} holds several runs. Choose one, such as {first}")
    return checkpoint
