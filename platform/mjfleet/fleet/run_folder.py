"""The files of a run."""

import json
import math
import time
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from mjfleet.errors import ConfigError, require
from mjfleet.fleet.cfg import RunCfg
from mjfleet.learn.checkpoint import Checkpoint, write_atomically


def new_folder_name(parent: str, label: str) -> str:
    stem = f"{parent}/{label}/{time.strftime('%Y-%m-%d_%H-%M-%S')}"
    names = (f"{stem}_{number}" if number else stem for number in count())
    return next(name for name in names if not Path(name).exists())


class RunFolder:
    def __init__(self, cfg: RunCfg, task_name: str) -> None:
        self.cfg = cfg
        self.path = Path(cfg.dir or new_folder_name("runs", task_name)).expanduser()
        require(not self.path.is_file(), f"run.dir: {self.path} is a file")
        require(
            cfg.resume or not (self.path / "config.yaml").exists(),
            f"run.dir: {self.path} holds a run already. Choose another folder, or add run.resume=true.",
        )

    def checkpoints(self) -> list[Path]:
        """Oldest first."""
        return sorted(self.path.glob("checkpoints/[0-9]*.pt"))

    def open(self, config: Mapping[str, Any], iteration: int) -> None:
        """Get ready to write the iterations after `iteration`."""
        try:
            (self.path / "checkpoints").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ConfigError(f"run.dir: cannot create {self.path}: {error.strerror}") from error
        text = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
        write_atomically(self.path / "config.yaml", text.encode())
        metrics = self.path / "metrics.jsonl"
        lines = metrics.read_bytes().splitlines(keepends=True) if metrics.exists() else []
        write_atomically(metrics, b"".join(lines[:iteration]))

    def log(self, metrics: Mapping[str, float]) -> None:
        finite = {name: value if math.isfinite(value) else None for name, value in metrics.items()}  # as JSON asks
        with (self.path / "metrics.jsonl").open("a") as file:
            file.write(json.dumps(finite) + "\n")

    def write_json(self, name: str, content: object) -> None:
        write_atomically(self.path / name, json.dumps(content, indent=2).encode() + b"\n")

    def save(self, checkpoint: Checkpoint) -> None:
        checkpoint.save(self.path / f"checkpoints/{checkpoint.iteration:07d}.pt")
        for old in self.checkpoints()[: -self.cfg.keep_checkpoints]:
            old.unlink()
