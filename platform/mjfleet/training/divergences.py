"""Counts a run's divergences by cause, keeps the first few, and tells when most episodes end that way."""

import json
import logging
import zipfile
from collections import Counter, deque
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import mujoco
import numpy as np

from mjfleet.commands import command_line
from mjfleet.env.divergence.inspection import Divergence
from mjfleet.env.task import Task
from mjfleet.errors import ConfigError
from mjfleet.storage.files import write_atomically
from mjfleet.storage.folder import Folder, fetch
from mjfleet.text import read_text
from mjfleet.training.summary import DIVERGED_WORLDS, Summary

log = logging.getLogger(__name__)

_KEPT, _CAUSES = 3, 8  # of each cause, and how many causes
_WINDOW, _FEWEST = 2000, 16  # episodes that the share of divergences is taken over


class _Endings(NamedTuple):
    episodes: int
    diverged: int
    diverged_worlds: list[int]


class Divergences:
    """It only looks on, so a resume starts it anew."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.counts = Counter[str]()
        self._inspected: dict[str, list[Divergence]] = {}
        self._unsaved: list[Divergence] = []
        self._commands: dict[str, str] = {}
        self._rounds = deque[_Endings]()  # the latest in which episodes ended, enough to fill the window

    @property
    def known(self) -> tuple[str, ...] | None:
        """The causes that need no more inspecting. None if none does."""
        if len(self._inspected) >= _CAUSES:
            return None
        return tuple(cause for cause, found in self._inspected.items() if len(found) >= _KEPT)

    def observe(self, summary: Summary) -> dict[str, float]:
        """Take in a round, and return its metrics."""
        counts = Counter(summary.causes)
        self.counts += counts
        for divergence in summary.divergences:
            if len(found := self._inspected.setdefault(divergence.cause, [])) < _KEPT:
                found.append(divergence)
                self._unsaved.append(divergence)
        if totals := summary.totals.columns():
            self._rounds.append(_Endings(int(totals["count"].sum()), counts.total(), summary.diverged_worlds))
            ended = sum(item.episodes for item in self._rounds)
            while ended - self._rounds[0].episodes >= _WINDOW:
                ended -= self._rounds.popleft().episodes
        return {f"diverged/{cause}": counts[cause] for cause in self.counts}

    def save(self, folder: Folder) -> None:
        """Write those that are new, each with its scene, and tell of the first of each cause."""
        while self._unsaved:
            divergence, directory = self._unsaved.pop(0), folder.path / "divergences"
            scene = "_".join(["scene", *map(str, divergence.variant)]) + ".zip"
            if not (directory / scene).exists():
                names = zip(self._task.scene.axes.items(), divergence.variant, strict=True)
                variants = {name: list(entity.sources)[index] for (name, entity), index in names}
                self._task.scene.to_zip((directory / scene).absolute(), variants)
            name = f"{len(list(directory.glob('*.json'))) + 1}.json"
            facts = {"message": self._message(divergence), "scene": scene, "dt": self._task.probe.dt}
            write_atomically(directory / name, json.dumps(facts | asdict(divergence)).encode())
            if divergence.cause not in self._commands:
                command = command_line("play", divergence=f"{folder.location}/divergences/{name}")
                self._commands[divergence.cause] = command
                log.warning("%s", self._with_command(divergence))

    def reason_to_stop(self) -> str | None:
        """Most recent episodes diverged, and not just in a few worlds whose short episodes outnumber the rest."""
        count, ended = sum(item.diverged for item in self._rounds), sum(item.episodes for item in self._rounds)
        worlds = len({world for item in self._rounds for world in item.diverged_worlds})
        widespread = worlds >= min(max(2, self._task.num_envs / 4), DIVERGED_WORLDS, self._task.num_envs)
        if count < _FEWEST or 2 * count <= ended or not widespread:
            return None
        causes = ", ".join(f"{number} by {cause}" for cause, number in self.counts.most_common())
        summary = f"most episodes diverge: {count} of the last {ended}. In all, {causes}."
        first = next(
            (self._inspected[cause][0] for cause, _ in self.counts.most_common() if cause in self._commands), None
        )
        return f"{summary}\n{self._with_command(first)}" if first else summary

    def _message(self, divergence: Divergence) -> str:
        return divergence.message(self._task.scene.label(tuple(divergence.variant)))

    def _with_command(self, divergence: Divergence) -> str:
        return f"{self._message(divergence)}\nTo see the steps before:\n  {self._commands[divergence.cause]}"


@dataclass
class KeptDivergence:
    message: str
    model: mujoco.MjModel
    qpos: np.ndarray
    dt: float


def read_divergence(location: str) -> KeptDivergence:
    """From the file that `Divergences.save` wrote, and the scene beside it."""
    text = read_text(fetch(location))
    try:
        facts = json.loads(text)
        scene = fetch(location.removesuffix(Path(location).name) + Path(facts["scene"]).name)
        model = mujoco.MjSpec.from_zip(str(scene.absolute())).compile()
        qpos = np.reshape(facts["qpos"] or model.key("init").qpos, (-1, model.nq))
        return KeptDivergence(facts["message"], model, qpos, facts["dt"])
    except (ValueError, KeyError, TypeError, OSError, zipfile.BadZipFile) as error:
        raise ConfigError(
            f"{location} is no file of a run's divergences/, with its scene beside it: {error!r}"
        ) from error
