"""What is fitted to which rows, and how far candidates are from them."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mjfleet.env.env import Blueprint
from mjfleet.env.task import Task
from mjfleet.errors import require
from mjfleet.fleet.workers import Job
from mjfleet.search.identification.cfg import IdentifyCfg
from mjfleet.search.identification.logs import Log, read_logs, wound_up_hinges
from mjfleet.search.identification.replay import DELAYS, Replay, replay
from mjfleet.search.identification.states import StateSpace
from mjfleet.search.identification.windows import cut, noise_of
from mjfleet.search.rounds import Rounds, digest, task_digest
from mjfleet.search.terms import searched_terms, term_values
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.models import Combination

MAX_LATENCY_S = 0.1
_UNSEEN = ("camera", "mesh")  # elements whose terms a log cannot show
_UNSEEN_FIELDS = ("body_color", "ground_color", "light_intensity", "light_rot")


class Problem:
    """Making one refuses bad input. A candidate has a coordinate for each of the terms' draws, and the latency."""

    def __init__(
        self,
        task: Task,
        names: Sequence[str],
        locations: Sequence[str],
        cfg: IdentifyCfg,
        backend: BackendCfg,
        variant: Combination = (),
    ) -> None:
        self.task, self.cfg, self._backend, self._variant = task, cfg, backend, np.array([variant], dtype=int)
        task.accept(self._variant[0], backend)
        scene = task.probe_of(self._variant[0]).scene
        require(
            not scene.model.nhistory, "a log cannot give the past of MuJoCo's own delays. Fit an action_delay instead."
        )
        for name, term in [(name, term) for name, term in task.cfg.randomization.items() if name in names]:
            seen = term.parameter.lifecycle == "reset" and term.parameter.element not in _UNSEEN
            require(
                seen and term.field not in _UNSEEN_FIELDS,
                f"terms: {name} varies {term.field}, which identify cannot fit",
            )
        self.terms, self.space = searched_terms(task, names), StateSpace(scene)
        self.labels = [*(label for term in self.terms for label in term.labels), "latency"]
        self.fits_delay = any(term.cfg.field in DELAYS for term in self.terms)
        self.timestep, self.window_s = scene.model.opt.timestep, cfg.window_s or (0.2 if self.space.floating else 1.0)
        self.in_float64 = backend.name == "pool" and not any(item.law for item in scene.actuators)
        """Whether all that a state passes through is. Control laws read float32."""
        self._take(read_logs(locations, scene, self.space))
        self.wound_up = wound_up_hinges(self.logs, scene.model)
        """The degrees of freedom that only a fit can tell to be in radians."""

    def _take(self, logs: list[Log]) -> None:
        delays = sum(term.cfg.limits[1] for term in self.terms if term.cfg.field in DELAYS)
        lead_s = (self.cfg.latency_s or 0) + MAX_LATENCY_S + delays * self.task.probe.dt
        self.logs, self.noise = logs, noise_of(logs, self.space)
        self.windows = cut(logs, self.space, self.window_s, self.timestep, lead_s)
        self.lost_rows = any(not np.array_equal(item.held.controls, item.bridged.controls) for item in self.windows)
        rows = max(len(window.steps) for window in self.windows)
        self.steps = np.full((len(self.windows), rows), np.nan)
        self.measured = np.full((len(self.windows), rows, len(self.space.columns)), np.nan)
        for steps, measured, window in zip(self.steps, self.measured, self.windows, strict=True):
            own = window.log.states[window.rows]
            steps[: len(window.steps)], measured[: len(own)] = window.steps, own
        arrays = [rows for log in logs for rows in (log.times, log.states, log.controls)]
        names = [term.name for term in self.terms]
        self._settings = digest(task_digest(self.task), names, self.cfg, self._backend, self._variant, *arrays)

    def read_as_degrees(self) -> "Problem":
        """With the columns of `wound_up` converted."""
        factors, other = np.ones(len(self.space.columns)), copy.copy(self)
        factors[self.space.channel_columns[[*self.wound_up, *self.wound_up + self.space.nv]]] = np.pi / 180
        other._take([replace(log, states=log.states * factors) for log in self.logs])
        return other

    def part(self, windows: np.ndarray) -> "Problem":
        smaller = copy.copy(self)
        smaller.windows, smaller.steps, smaller.measured = (
            [self.windows[n] for n in windows],
            self.steps[windows],
            self.measured[windows],
        )
        return smaller

    def handovers(self) -> list[tuple[int, int]]:
        """The windows that begin where the one before them ends, each with that one's last row."""
        return [
            (number, len(before.steps) - 1)
            for number, (before, window) in enumerate(pairwise(self.windows), start=1)
            if before.log is window.log and before.rows.start + len(before.steps) - 1 == window.rows.start
        ]

    def latency_s(self, units: np.ndarray) -> np.ndarray:
        return (self.cfg.latency_s or 0.0) + MAX_LATENCY_S * units[..., -1]

    def simulate(self, rounds: Rounds, units: np.ndarray | None, starts: np.ndarray, bridged: bool) -> np.ndarray:
        """(windows, candidates, rows, state), from (windows, candidates, state) starts.

        `units` are (candidates, coordinates), or None for the model as it is.
        """
        count = starts.shape[1]
        pins = {} if units is None else term_values(self.terms, units)
        latencies = self.latency_s(np.zeros((count, 1)) if units is None else units) / self.timestep
        groups = np.array_split(
            np.arange(len(starts)), min(len(starts), math.ceil(starts[..., 0].size / self.cfg.batch))
        )

        def job(ids: np.ndarray) -> Job:
            worlds = len(ids) * count
            blueprint = self.task.blueprint(
                np.zeros(worlds, dtype=int), self._backend, self._variant.repeat(worlds, axis=0)
            )
            schedules = [self.windows[n].bridged if bridged else self.windows[n].held for n in ids]
            work = Replay(_physics_only(blueprint), pins, latencies, starts[ids], schedules, self.steps[ids])
            spare = rounds.threads(len(groups))
            return Job(self._backend.device == "cuda", replay, lambda actor: (work, max(actor.threads, spare)))

        question = (self._settings, units, starts, bridged)
        return rounds.answer(question, lambda: list(map(job, groups)), lambda parts: {"states": np.concatenate(parts)})[
            "states"
        ]


def _physics_only(blueprint: Blueprint) -> Blueprint:
    """Without the terms that a replay never calls."""
    return replace(blueprint, cfg=replace(blueprint.cfg, rewards={}, terminations={}, events={}, metrics={}))
