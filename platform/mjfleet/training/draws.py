"""Lets the driver tell the parameters of any episode of any world, without asking an actor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mjfleet.env.random import episode_keys
from mjfleet.env.randomization.cfg import Ranges
from mjfleet.env.randomization.engine import Draw
from mjfleet.env.task import Task
from mjfleet.errors import require
from mjfleet.sim.backend import Snapshot


class DrawHistory:
    """A draw also depends on the ranges and variants at the episode's start, so this notes when they changed."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._ranges: list[Ranges] = []
        # Rows of: world, first episode, index into `_ranges`, variants. A row holds until the world's next.
        self._changes = np.zeros((0, 3 + task.variants.shape[1]), dtype=np.int32)
        self._latest = np.full((task.num_envs, self._changes.shape[1] - 2), -1, dtype=np.int32)
        self._episode = np.full(task.num_envs, -1)

    def record(self, ranges: Ranges, snapshots: Sequence[Snapshot]) -> None:
        """Note a round that ran under `ranges` and the task's present variants."""
        if self._ranges[-1:] != [ranges]:
            self._ranges.append(ranges)
        episode = self._episode.copy()
        for snapshot in snapshots:
            episode[snapshot["world_ids"].numpy()] = snapshot["episode"].numpy()
        now = np.column_stack([np.full(len(episode), len(self._ranges) - 1), self._task.variants])
        if len(news := np.flatnonzero((episode > self._episode) & (now != self._latest).any(axis=1))):
            rows = np.column_stack([news, self._episode[news] + 1, now[news]])
            self._changes = np.vstack([self._changes, rows], dtype=np.int32)
            self._latest[news] = now[news]
        self._episode = episode

    def parameters(self, world: int, episode: int) -> Draw:
        started = 0 <= world < len(self._episode) and 0 <= episode <= self._episode[world]
        require(started, f"world {world} has not started an episode {episode}")
        row = self._changes[(self._changes[:, 0] == world) & (self._changes[:, 1] <= episode)][-1].astype(int)
        key = episode_keys(*torch.tensor([[self._task.seed], [world], [episode]]))
        return self._task.probe_of(row[3:]).randomizer.draw(key, torch.tensor(row[None, 3:]), self._ranges[row[2]])

    def state_dict(self) -> dict[str, Any]:
        arrays = [torch.tensor(array) for array in (self._changes, self._latest, self._episode)]
        return {"ranges": self._ranges, "arrays": arrays}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._ranges = state["ranges"]
        self._changes, self._latest, self._episode = (array.numpy() for array in state["arrays"])
