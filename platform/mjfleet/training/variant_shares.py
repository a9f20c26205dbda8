"""Moves worlds between variants while a run goes on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mjfleet.env.adaptation import Adaptation, Round
from mjfleet.env.env import Moves
from mjfleet.env.task import Task
from mjfleet.errors import require, unknown, within
from mjfleet.scene.variants.assignment import checked, rebalance


class VariantShares(Adaptation):
    """Keeps `task.variants` up to date, and remembers which worlds the shards have yet to move."""

    def __init__(self, task: Task, whole_models: bool) -> None:
        """`whole_models` tells whether a backend of the fleet holds a model for each world."""
        self._task, self._whole_models = task, whole_models
        self.reads_episodes = any(entity.curriculum for entity in task.scene.axes.values())
        self.moved = np.zeros(task.num_envs, dtype=bool)
        self._tallies = {name: np.zeros((2, len(entity.sources))) for name, entity in task.scene.axes.items()}

    @property
    def value(self) -> Moves | None:
        if not len(moved := np.flatnonzero(self.moved)):
            return None
        variants = self._task.variants[moved]
        return Moves(moved, variants, self._task.compiled(variants) if self._whole_models else {})

    def reassign(self, entity: str, assignment: Sequence[int] | np.ndarray) -> None:
        """Give each world the variant of that index from the next round on. Moved worlds start a new episode."""
        task, axes = self._task, self._task.scene.axes
        if entity not in axes:
            raise unknown("entity with variants", entity, axes)
        assigned = task.variants.copy()
        with within(f"reassigning {entity}"):
            assigned[:, list(axes).index(entity)] = checked(axes[entity], assignment, task.num_envs)
            same = np.array_equal(task.scene.topologies(assigned), task.scene.topologies(task.variants))
            require(same, "a world cannot move to a variant of another topology")
        self.moved |= (assigned != task.variants).any(axis=1)
        task.variants = assigned

    redeal = reassign  # its released name

    def advance(self, latest: Round) -> None:
        """Run the variant curricula, which shift worlds toward the variants that fail most."""
        episodes, self.moved[:] = latest.episodes, False
        for axis, (name, entity) in enumerate(self._task.scene.axes.items()):
            if entity.curriculum is None:
                continue
            failures, trials = self._tallies[name]
            if episodes:
                np.add.at(failures, episodes[f"variant/{name}"].numpy(), ~episodes["success"].numpy())
                np.add.at(trials, episodes[f"variant/{name}"].numpy(), 1)
            if latest.iteration % entity.curriculum.every == 0:
                failing = (failures + 1) / (trials + 2)  # Laplace's rule: an untried variant counts as 50%
                self.reassign(name, self._shifted(axis, entity.weights, failing, entity.curriculum.strength))
                self._tallies[name][:] = 0

    def state_dict(self) -> dict[str, Any]:
        tallies = {name: torch.tensor(tally) for name, tally in self._tallies.items()}
        return {"variants": torch.tensor(self._task.variants), "moved": torch.tensor(self.moved), "tallies": tallies}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._task.variants, self.moved = state["variants"].numpy(), state["moved"].numpy()
        self._tallies = {name: tally.numpy() for name, tally in state["tallies"].items()}

    def _shifted(self, axis: int, weights: np.ndarray, failing: np.ndarray, strength: float) -> np.ndarray:
        task = self._task
        assigned, family_of = task.variants[:, axis].copy(), task.scene.family_of[axis]
        for ids in task.split(np.arange(task.num_envs)):
            base = weights * (family_of == family_of[assigned[ids[0]]])
            mixed = (1 - strength) * base / base.sum() + strength * base * failing / (base * failing).sum()
            assigned[ids] = rebalance(assigned[ids], mixed)
        return assigned
