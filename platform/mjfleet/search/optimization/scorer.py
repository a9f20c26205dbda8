"""Scores a batch of candidates on the fleet, for any optimizer."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mjfleet.env.cfg import EnvCfg
from mjfleet.errors import require, unknown
from mjfleet.evaluation.cfg import EvalCfg
from mjfleet.evaluation.evaluate import backends_for, evaluation_workers
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.subjects import Subject
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.fleet.ray_runtime import connect
from mjfleet.search.optimization import controllers
from mjfleet.search.optimization.bodies import Bodies
from mjfleet.search.optimization.cfg import OptimizeCfg
from mjfleet.search.rounds import Rounds
from mjfleet.search.trials import Candidates, Trials
from mjfleet.sim.backend import BackendCfg


class Scorer:
    """A candidate is `size` coordinates from 0 to 1: those of `labels`, and then the controller's."""

    def __init__(
        self,
        task: EnvCfg,
        cfg: OptimizeCfg,
        subjects: Sequence[Subject],
        fleet: FleetCfg,
        backend: BackendCfg,
        seed: int,
    ) -> None:
        require(len(subjects) + bool(cfg.controller) <= 1, "give one checkpoint or optimize.controller, and not both")
        require(cfg.terms or cfg.variants or cfg.controller, "give optimize.terms, variants or controller to search")
        self.cfg, capacity = cfg, connect(fleet)
        settings = EvalCfg(max(cfg.episodes, cfg.final_episodes), "trained", batch=cfg.batch)
        self.matrix = Matrix(task, subjects, settings, backends_for(settings, fleet, backend, capacity)[:1], seed)
        if cfg.measure not in self.matrix.measures:
            raise unknown("optimize.measure", cfg.measure, self.matrix.measures)
        self.bodies, self.controller = Bodies(task, self.matrix.task, cfg), self._controller(subjects)
        self.labels, self.size = self.bodies.labels, len(self.bodies.labels) + self.controller.size
        self.start = np.concatenate([self.bodies.start(), np.full(self.controller.size, 0.5)])
        self.workers = evaluation_workers(self.matrix, fleet, capacity)
        self.trials = Trials(self.matrix, Rounds(self.workers))

    def __enter__(self) -> Self:
        self.workers.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self.workers.__exit__(*error)

    def __call__(self, candidates: ArrayLike, seed: int = 0) -> np.ndarray:
        """Each row's mean measure, or NaN if it diverged. Calls with the same `seed` have the same episodes."""
        return self.samples(candidates, self.cfg.episodes, f"generation {seed}").mean(axis=1)

    def describe(self, candidate: ArrayLike) -> dict[str, Any]:
        """Its body, in the terms' own units."""
        return self.bodies.describe(np.asarray(candidate, dtype=float))

    def samples(self, candidates: ArrayLike, episodes: int, stream: str) -> np.ndarray:
        units = np.asarray(candidates, dtype=float)
        require(self.workers.live, "use the scorer in a `with` block, which starts its workers")
        require(
            units.ndim == 2 and units.shape[1:] == (self.size,) and len(units),
            f"candidates must be (count, {self.size}), not {units.shape}",
        )
        require(((units >= 0) & (units <= 1)).all(), "candidates must be within [0, 1]")
        of_controller = units[:, len(self.labels) :]
        tried = Candidates(
            self.bodies.variants(units, episodes),
            self.bodies.pins(units),
            lambda rows: self.controller.for_each_world(of_controller[rows]),
        )
        answer = self.trials.run(tried, stream)
        return np.where(answer["diverged"], np.nan, answer[self.cfg.measure])

    def _controller(self, subjects: Sequence[Subject]) -> controllers.Controller:
        task = self.matrix.task
        if self.cfg.controller == "policy":
            return controllers.Perceptron(task, self.cfg.hidden)
        sequence = controllers.Sequence(task, self.cfg.knots)
        if self.cfg.controller == "sequence":
            return sequence
        return controllers.Controller(
            subjects[0].policy if subjects else sequence.for_all_worlds(np.full(sequence.size, 0.5))
        )
