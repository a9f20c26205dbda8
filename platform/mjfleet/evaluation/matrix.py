"""The cells of an evaluation, and the batches that their episodes run in."""

import itertools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mjfleet.env.cfg import EnvCfg
from mjfleet.env.randomization.cfg import RandomizationTermCfg, Ranges
from mjfleet.env.randomization.effects import idle_terms
from mjfleet.env.randomization.schedule import Schedule
from mjfleet.env.released import task_for
from mjfleet.errors import require, unknown, within
from mjfleet.evaluation.cfg import EvalCfg
from mjfleet.evaluation.episodes import Batch
from mjfleet.evaluation.subjects import Subject
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.models import Combination

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cell:
    subject: int
    backend: str
    variant: Combination
    point: tuple[float, ...]
    """A value for each swept parameter."""


class Matrix:
    """Checkpoints x backends x variants x sweep points. Row `cell * episodes + k` is a cell's episode k.

    Every cell has the task, ranges and curriculum stage of the first checkpoint, so that they compare.
    Without a checkpoint there are no cells, and the task is as training would start it.
    """

    def __init__(
        self, task: EnvCfg, subjects: Sequence[Subject], cfg: EvalCfg, backends: Sequence[BackendCfg], seed: int
    ) -> None:
        self.cfg, self.subjects, self.backends = cfg, list(subjects), {item.name: item for item in backends}
        self._configured: Ranges = Schedule(task.randomization, task.ranges).ranges
        self._ranges_move = bool(task.ranges.adr or task.ranges.schedule)
        terms = task.randomization | {name: _widened(task, "sweep", name, values) for name, values in cfg.sweep.items()}
        terms |= {name: _widened(task, "pin", name, (value,)) for name, value in cfg.pin.items()}
        fixed = replace(task.ranges, adr=None, schedule=())
        stored = subjects[0].checkpoint if subjects else None
        interface, motion = (stored.interface, stored.stored_motion()) if stored else (None, None)
        task = replace(task, randomization=terms, ranges=fixed, motion=replace(task.motion, start="first"))
        self.task = task_for(interface, task, cfg.episodes, seed, motion)
        if (clips := len(self.task.motion.clips) if self.task.motion else 0) > cfg.episodes:
            log.warning("%d episodes reach only the first of the %d clips. Ask for more.", cfg.episodes, clips)
        for name, reason in idle_terms(self.task, cfg.sweep).items():
            log.warning("eval.sweep.%s: %s", name, reason)
        untrained = {"ranges": {}, "curricula": self.task.curriculum.value}
        self._put_in_force(subjects[0].checkpoint.driver["in_force"] if subjects else untrained)
        self.measures = ["success", "return", "length", *(name for name in task.metrics if name != "success")]
        require(len(set(self.measures)) == len(self.measures), "task.metrics: return and length are built in")
        for name in cfg.thresholds.keys() - set(self.measures):
            with within("eval.thresholds"):
                raise unknown("measure", name, self.measures)
        for subject in subjects:
            subject.require_fit(self.task.interface)
        with within("eval.variants"):
            self.variants = self._variants()
        self.points = list(itertools.product(*cfg.sweep.values()))
        axes = (range(len(subjects)), self.backends, self.variants, self.points)
        self.cells = [Cell(*values) for values in itertools.product(*axes)]
        for backend, variant in itertools.product(backends, self.variants):  # refuse now what would fail later
            self.task.accept(np.array(variant, dtype=int), backend)

    def replace_first(self, subject: Subject) -> None:
        """Go on with a later checkpoint of the first one's run, and with its ranges and curricula."""
        self._put_in_force(subject.checkpoint.driver["in_force"])
        self.subjects[0] = subject

    def held_out(self, variant: Combination) -> bool:
        return any(not entity.weights[i] for entity, i in zip(self.task.scene.axes.values(), variant, strict=True))

    def groups_of_rows(self) -> list[np.ndarray]:
        """The rows of each batch. They share a policy, a backend and a topology."""
        kinds: dict[tuple[object, ...], list[int]] = {}
        for number, cell in enumerate(self.cells):
            topology = self.task.scene.topologies(np.array([cell.variant], dtype=int))[0]
            rows = range(number * self.cfg.episodes, (number + 1) * self.cfg.episodes)
            kinds.setdefault((cell.subject, cell.backend, *topology), []).extend(rows)
        return [part for rows in kinds.values() for part in np.array_split(rows, math.ceil(len(rows) / self.cfg.batch))]

    def batch(self, rows: np.ndarray) -> Batch:
        numbers, episodes = np.divmod(rows, self.cfg.episodes)
        cells = [self.cells[number] for number in numbers]
        variants = np.array([cell.variant for cell in cells], dtype=int)
        starts = []
        for point in dict.fromkeys(cell.point for cell in cells):
            pins = {name: (value, value) for name, value in zip(self.cfg.sweep, point, strict=True)}
            starts.append((np.flatnonzero([cell.point == point for cell in cells]), self.ranges | pins))
        blueprint = self.task.blueprint(episodes, self.backends[cells[0].backend], variants)
        return Batch(blueprint, self.subjects[cells[0].subject].policy, starts, self.adapted)

    def _put_in_force(self, trained: Mapping[str, Any]) -> None:
        probe, moved = self.task.probe, trained["ranges"] if self._ranges_move else {}
        self.ranges: Ranges = {name: moved.get(name, ends) for name, ends in self._configured.items()}
        self.ranges |= {name: (value, value) for name, value in self.cfg.pin.items()}
        self.adapted = {name: trained[name] for name in probe.adaptations.joined if name in trained}
        self.adapted["curricula"] = {
            name: value for name, value in trained["curricula"].items() if name in probe.settings
        }
        probe.adaptations.receive(self.adapted)  # refuses values of another shape

    def _variants(self) -> list[Combination]:
        axes, wanted = self.task.scene.axes.values(), self.cfg.variants
        if isinstance(wanted, str):
            every = list(itertools.product(*(range(len(entity.sources)) for entity in axes)))
            chosen = [item for item in every if wanted == "all" or self.held_out(item) == (wanted == "held_out")]
            require(chosen, "the task has no held-out variant")
            return chosen
        known = [name for entity in axes for name in entity.sources]
        for name in set(wanted) - set(known):
            raise unknown("variant", name, known)
        named = [[i for i, name in enumerate(entity.sources) if name in wanted] for entity in axes]
        return list(itertools.product(*(ids or range(len(e.sources)) for ids, e in zip(named, axes, strict=True))))


def _widened(task: EnvCfg, key: str, name: str, values: tuple[float, ...]) -> RandomizationTermCfg:
    """A term whose limits take in a sweep, so that its values are checked and delay buffers are long enough."""
    pinnable = {label: term for label, term in task.randomization.items() if term.parameter.lifecycle != "init"}
    with within(f"eval.{key}.{name}"):
        if name not in pinnable:
            raise unknown("randomization term", name, pinnable)
        for value in values:
            replace(pinnable[name], range=(value, value), strong=None)
        everything = (*values, *pinnable[name].limits)
        return replace(pinnable[name], strong=(min(everything), max(everything)))
