"""The files of a run."""

import json
import logging
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from mjfleet.errors import ConfigError, RunError, require
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.storage.files import write_atomically
from mjfleet.storage.folder import Folder, fetch, new_folder_name
from mjfleet.storage.replay_files import ReplayFiles
from mjfleet.storage.tensor_files import DamagedCheckpoint

log = logging.getLogger(__name__)

_OF_OTHER_COMMANDS = ("eval.json", "sweep.json", "fit.json", "optimum.json")
OUTPUTS = ("config.yaml", "metrics.jsonl", "summary.json", "checkpoints", *_OF_OTHER_COMMANDS)


@dataclass(frozen=True)
class RunCfg:
    dir: str | None = None
    """A path or an fsspec URL. By default a new folder under `runs/`."""
    resume: bool = False
    keep_checkpoints: int = 3

    def __post_init__(self) -> None:
        require(self.dir or not self.resume, "resume needs run.dir, the folder of the run to continue")
        require(self.keep_checkpoints >= 1, "keep_checkpoints must be at least 1")


def checkpoint_files(run: Path) -> list[Path]:
    """Oldest first."""
    return sorted((run / "checkpoints").glob("[0-9]*.pt"))


def newest_checkpoint(run: Path, with_replay: bool = False) -> Checkpoint | None:
    """The newest that is whole, or None if the run has not written any."""
    files = checkpoint_files(run)
    for file in reversed(files):
        try:
            checkpoint = Checkpoint.load(file)
            if with_replay:
                checkpoint.replay = ReplayFiles(run).read(checkpoint.driver["replay"])
            return checkpoint
        except DamagedCheckpoint as error:
            log.warning("%s. Falling back to the checkpoint before it.", error)
    if files:
        hint = ", or lacks its replay. If only that is gone, start a new run with train.init_from=RUN."
        raise ConfigError(f"every checkpoint of {run} is damaged{hint * (with_replay and _uses_replay(files))}")
    return None


def _uses_replay(files: list[Path]) -> bool:
    return any(map(_first_replay_round, files))


def _first_replay_round(file: Path) -> int:
    """The oldest that a checkpoint needs. It is 0 if that is unknown, or if it needs none."""
    with suppress(DamagedCheckpoint):
        return min(Checkpoint.load(file).driver["replay"], default=0)
    return 0


def config_text(config: Mapping[str, Any]) -> str:
    return yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)


def write_config(folder: Path, config: Mapping[str, Any]) -> None:
    write_atomically(folder / "config.yaml", config_text(config).encode())


class RunFolder(Folder):
    def __init__(self, cfg: RunCfg, task_name: str) -> None:
        super().__init__(cfg.dir or new_folder_name("runs", task_name))
        self.cfg = cfg
        self.refuse_to_overwrite()

    def refuse_to_overwrite(self) -> None:
        require(
            self.cfg.resume or not self.holds(*OUTPUTS),
            f"run.dir: {self.location} holds a run already. Choose another folder, or add run.resume=true.",
        )
        require(
            not self.holds(*_OF_OTHER_COMMANDS), f"run.dir: {self.location} holds an evaluation or a sweep, or a search"
        )

    def peek(self) -> Checkpoint | None:
        """The newest whole checkpoint, without its replay. It can be read before the folder is claimed."""
        for file in reversed(checkpoint_files(fetch(self.location))) if self.holds("checkpoints") else ():
            with suppress(DamagedCheckpoint):
                return Checkpoint.load(file)
        return None

    def start(self, config: Mapping[str, Any], iteration: int) -> None:
        """Get ready to write the iterations after `iteration`. What a killed run wrote beyond it is dropped."""
        (self.path / "checkpoints").mkdir(exist_ok=True)
        (self.path / "summary.json").unlink(missing_ok=True)
        for file in checkpoint_files(self.path):
            if int(file.stem) > iteration:  # or the resume would have started from it
                file.rename(file.with_suffix(".damaged"))
        ReplayFiles(self.path).drop_after(iteration)
        write_config(self.path, config)
        write_atomically(self.path / "metrics.jsonl", "".join(self._rows_until(iteration)).encode())

    def last_metrics(self) -> dict[str, float]:
        lines = (self.path / "metrics.jsonl").read_text().splitlines()
        return json.loads(lines[-1]) if lines else {}

    def log(self, metrics: Mapping[str, float]) -> None:
        finite = {name: value if math.isfinite(value) else None for name, value in metrics.items()}  # as JSON asks
        file = self.path / "metrics.jsonl"
        size = file.stat().st_size
        try:
            with file.open("a") as lines:
                lines.write(json.dumps(finite) + "\n")
        except OSError as error:
            os.truncate(file, size)
            raise RunError(f"cannot write {file}: {error.strerror}. Earlier files are whole.") from error

    def save(self, checkpoint: Checkpoint) -> None:
        with (self.path / "metrics.jsonl").open("a") as lines:
            os.fsync(lines.fileno())  # so that, after a power cut, they reach as far as the checkpoint does
        ReplayFiles(self.path).add(checkpoint.replay)
        checkpoint.save(self.path / f"checkpoints/{checkpoint.iteration:07d}.pt")
        for old in checkpoint_files(self.path)[: -self.cfg.keep_checkpoints]:
            old.unlink()
        if checkpoint.replay:
            ReplayFiles(self.path).drop_before(_first_replay_round(checkpoint_files(self.path)[0]))

    def _rows_until(self, iteration: int) -> list[str]:
        file = self.path / "metrics.jsonl"
        lines = file.read_text(errors="replace").splitlines(keepends=True) if file.exists() else []
        return [line for line in lines[:iteration] if line.endswith("}\n")]
