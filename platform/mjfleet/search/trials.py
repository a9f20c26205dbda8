"""Scores candidates by whole episodes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mjfleet.env.env import join_episodes
from mjfleet.evaluation.episodes import Batch, Outcome, run_batch
from mjfleet.evaluation.matrix import Matrix
from mjfleet.fleet.workers import Job
from mjfleet.learn.policy import StoredPolicy, weights_sha256
from mjfleet.search.rounds import Answer, Rounds, digest, task_digest


@dataclass
class Candidates:
    """Arrays are (candidates, ...). Terms that are not pinned are drawn, alike for all in the same episode."""

    variants: np.ndarray
    """(candidates, episodes, axes)."""
    pins: Mapping[str, np.ndarray]
    policy: Callable[[np.ndarray], StoredPolicy]
    """For a batch whose worlds hold these candidates."""
    first_episodes: np.ndarray | int = field(default=0)
    """Where they differ, the candidates no longer have common random numbers."""


class Trials:
    def __init__(self, matrix: Matrix, rounds: Rounds) -> None:
        self.matrix, self.rounds, self._backend = matrix, rounds, next(iter(matrix.backends.values()))
        self._settings = digest(task_digest(matrix.task), self._backend, matrix.ranges, matrix.cfg.batch)
        self.episodes = 0
        """How many it has been asked for."""

    def run(self, candidates: Candidates, stream: str) -> Answer:
        """(candidates, episodes) of each measure, and of `diverged`. Each `stream` has its own seeds."""
        count, episodes = candidates.variants.shape[:2]
        owners, numbers = np.divmod(np.arange(count * episodes), episodes)
        numbers = (numbers + np.broadcast_to(candidates.first_episodes, count)[owners]) % self.matrix.task.num_envs
        variants, seed = (
            candidates.variants.reshape(count * episodes, -1),
            int(digest(self.matrix.task.seed, stream)[:15], 16),
        )
        groups = self._groups(variants)
        self.episodes += count * episodes

        def batch(rows: np.ndarray) -> Batch:
            blueprint = replace(self.matrix.task.blueprint(numbers[rows], self._backend, variants[rows]), seed=seed)
            starts = [(np.arange(len(rows)), self.matrix.ranges)]
            pins = {name: values[owners[rows]] for name, values in candidates.pins.items()}
            return Batch(blueprint, candidates.policy(owners[rows]), starts, self.matrix.adapted, pins)

        def job(rows: np.ndarray) -> Job:
            spare = self.rounds.threads(len(groups))
            return Job(
                self._backend.device == "cuda", run_batch, lambda actor: (batch(rows), max(actor.threads, spare))
            )

        def join(outcomes: list[Outcome]) -> Answer:
            table, order = join_episodes([item.episodes for item in outcomes]), np.argsort(np.concatenate(groups))
            columns = {name: table.get(name, table.get(f"metrics/{name}")) for name in self.matrix.measures}
            columns["diverged"] = table["termination/diverged"]
            return {
                name: np.asarray(rows, dtype=float)[order].reshape(count, episodes) for name, rows in columns.items()
            }

        weights = weights_sha256(candidates.policy(np.arange(count)).weights)
        question = (self._settings, seed, numbers, variants, weights, list(candidates.pins), *candidates.pins.values())
        return self.rounds.answer(question, lambda: [job(rows) for rows in groups], join)

    def _groups(self, variants: np.ndarray) -> list[np.ndarray]:
        """The rows of each batch. They do not depend on the fleet, so neither does the rounding."""
        kinds = np.unique(self.matrix.task.scene.topologies(variants), axis=0, return_inverse=True)[1]
        alike = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
        return [part for rows in alike for part in np.array_split(rows, math.ceil(len(rows) / self.matrix.cfg.batch))]
