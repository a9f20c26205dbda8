"""Runs a search's rounds on the workers, and keeps their answers, so that a stopped search need not ask again."""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import mujoco
import numpy as np

from mjfleet.config import plain
from mjfleet.env.task import Task
from mjfleet.fleet.workers import Job, Workers
from mjfleet.storage.files import write_atomically
from mjfleet.storage.folder import Folder

Answer = dict[str, np.ndarray]
Progress = Callable[[Mapping[str, float]], None]

ROUNDS = "rounds"  # the folder of the answers


class Rounds:
    """A search is a pure function of its answers. So it resumes by starting again, and no optimizer need be saved.

    An answer is kept under a hash of all that it depends on, so changed settings never meet an old one.
    """

    def __init__(self, workers: Workers, folder: Folder | None = None, progress: Progress | None = None) -> None:
        self.workers, self._folder = workers, folder
        self.progress: Progress = progress or (lambda figures: None)

    def answer(
        self, question: Sequence[object], jobs: Callable[[], list[Job]], join: Callable[[list[Any]], Answer]
    ) -> Answer:
        """`question` holds arrays and plain data."""
        if self._folder is None:
            return join(self.workers.map(jobs()))
        file = self._folder.path / ROUNDS / f"{digest(*question)}.npz"
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file), np.load(file) as stored:
            return dict(stored)
        answer = join(self.workers.map(jobs()))
        np.savez(buffer := io.BytesIO(), allow_pickle=False, **answer)
        file.parent.mkdir(exist_ok=True)
        write_atomically(file, buffer.getvalue())
        self._folder.sync()
        return answer

    def threads(self, jobs: int) -> int:
        """With fewer jobs than workers on one machine, each job may have the idle ones' cores."""
        cores = sum(actor.threads for actor in self.workers.actors)
        return max(1, cores // jobs) if self.workers.on_one_machine and not self.workers.cfg.inline else 1


def digest(*parts: object) -> str:
    total = hashlib.sha256()
    for part in parts:
        content = part.tobytes() if isinstance(part, np.ndarray) else json.dumps(plain(part)).encode()
        total.update(hashlib.sha256(content).digest())
    return total.hexdigest()[:32]


def task_digest(task: Task) -> str:
    """Of its settings, its clips and its compiled models, whose files may have changed."""
    models = task.probe.sim.models
    mujoco.mj_saveModel(models.layout, None, content := np.zeros(mujoco.mj_sizeModel(models.layout), dtype=np.uint8))
    tables = [rows for table in models.tables for rows in table.values.values()]
    return digest(task.cfg, task.seed, task.motion and task.motion.sha256(), content, *tables)
