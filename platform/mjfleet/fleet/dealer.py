"""Moves worlds between variants while a run goes on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mjfleet.env.env import Episodes
from mjfleet.env.task import Task
from mjfleet.errors import require, unknown, within
from mjfleet.scene.variants.assignment import checked, rebalance


class Dealer:
    """Keeps `task.variants` up to date, and remembers which worlds the shards have yet to move."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.moved = np.zeros(task.num_envs, dtype=bool)
        self._tallies = {name: np.zeros((2, len(entity.sources))) for name, entity in task.scene.axes.items()}

    def redeal(self, entity: str, assignment: Sequence[int] | np.ndarray) -> None:
        """Give each world the variant of that index from the next round on. Moved worlds start a new episode."""
        task, axes = self._task, self._task.scene.axes
        if entity not in axes:
            raise unknown("entity with variants", entity, axes)
        dealt = task.variants.copy()
        with within(f"re-dealing {entity}"):
            dealt[:, list(axes).index(entity)] = checked(axes[entity], assignment, task.num_envs)
            same = np.array_equal(task.scene.topologies(dealt), task.scene.topologies(task.variants))
            require(same, "a world cannot move to a variant of another topology")
        self.moved |= (dealt != task.variants).any(axis=1)
        task.variants = dealt

    def advance(self, iteration: int, episodes: Episodes) -> None:
        """Run the variant curricula, which shift worlds toward the variants that fail most."""
        for axis, (name, entity) in enumerate(self._task.scene.axes.items()):
            if entity.curriculum is None:
                continue
            failures, trials = self._tallies[name]
            if episodes:
                np.add.at(failures, episodes[f"variant/{name}"].numpy(), ~episodes["success"].numpy())
                np.add.at(trials, episodes[f"variant/{name}"].numpy(), 1)
            if iteration % entity.curriculum.every == 0:
                failing = (failures + 1) / (trials + 2)  # Laplace's rule: an untried variant counts as 50%
                self.redeal(name, self._shifted(axis, entity.weights, failing, entity.curriculum.strength))
                self._tallies[name][:] = 0

    def state_dict(self) -> dict[str, Any]:
        tallies = {name: torch.tensor(tally) for name, tally in self._tallies.items()}
        return {"variants": torch.tensor(self._task.variants), "moved": torch.tensor(self.moved), "tallies": tallies}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._task.variants, self.moved = state["variants"].numpy(), state["moved"].numpy()
        self._tallies = {name: tally.numpy() for name, tally in state["tallies"].items()}

    def _shifted(self, axis: int, weights: np.ndarray, failing: np.ndarray, strength: float) -> np.ndarray:
        task = self._task
        dealt, family_of = task.variants[:, axis].copy(), task.scene.family_of[axis]
        for ids in task.split(np.arange(task.num_envs)):
            base = weights * (family_of == family_of[dealt[ids[0]]])
            mixed = (1 - strength) * base / base.sum() + strength * base * failing / (base * failing).sum()
            dealt[ids] = rebalance(dealt[ids], mixed)
        return dealt
