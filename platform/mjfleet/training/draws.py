"""Lets the driver tell the parameters of any episode of any world, from a record of changes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from mjfleet.env.random import episode_keys
from mjfleet.env.randomization.cfg import Ranges
from mjfleet.env.randomization.engine import Draw
from mjfleet.env.task import Task
from mjfleet.errors import require


class DrawHistory:
    """A draw also depends on the ranges and variants at the episode's start, so this notes when they changed."""

    def __init__(self, task: Task, episode_numbers: Callable[[], np.ndarray]) -> None:
        """`episode_numbers` asks the shards for rows of a world and its episode, so it is called only when needed."""
        self._task, self._episode_numbers = task, episode_numbers
        self._unrecorded: tuple[Ranges, np.ndarray] | None = None  # the ranges and variants of the latest rounds
        self._ranges: list[Ranges] = []
        # Rows of: world, first episode, index into `_ranges`, variants. A row holds until the world's next.
        self._changes = np.zeros((0, 3 + task.variants.shape[1]), dtype=np.int32)
        self._latest = np.full((task.num_envs, self._changes.shape[1] - 2), -1, dtype=np.int32)
        self._episode = np.full(task.num_envs, -1)

    def before_round(self, ranges: Ranges) -> None:
        """It will run under `ranges` and the task's present variants."""
        if self._unrecorded and (self._unrecorded[0] != ranges or self._unrecorded[1] is not self._task.variants):
            self.record()
        self._unrecorded = ranges, self._task.variants

    def record(self) -> None:
        """Note the episodes that have started since the last time."""
        if self._unrecorded is None:
            return
        (ranges, variants), episode, numbers = self._unrecorded, self._episode.copy(), self._episode_numbers()
        episode[numbers[:, 0]], self._unrecorded = numbers[:, 1], None
        if self._ranges[-1:] != [ranges]:
            self._ranges.append(ranges)
        now = np.column_stack([np.full(len(episode), len(self._ranges) - 1), variants])
        if len(news := np.flatnonzero((episode > self._episode) & (now != self._latest).any(axis=1))):
            rows = np.column_stack([news, self._episode[news] + 1, now[news]])
            self._changes = np.vstack([self._changes, rows], dtype=np.int32)
            self._latest[news] = now[news]
        self._episode = episode

    def parameters(self, world: int, episode: int) -> Draw:
        self.record()
        started = 0 <= world < len(self._episode) and 0 <= episode <= self._episode[world]
        require(started, f"world {world} has not started an episode {episode}")
        row = self._changes[(self._changes[:, 0] == world) & (self._changes[:, 1] <= episode)][-1].astype(int)
        key = episode_keys(*torch.tensor([[self._task.seed], [world], [episode]]))
        return self._task.probe_of(row[3:]).randomizer.draw(key, torch.tensor(row[None, 3:]), self._ranges[row[2]])

    def state_dict(self) -> dict[str, Any]:
        self.record()
        arrays = [torch.tensor(array) for array in (self._changes, self._latest, self._episode)]
        return {"ranges": self._ranges, "arrays": arrays}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._ranges = state["ranges"]
        self._changes, self._latest, self._episode = (array.numpy() for array in state["arrays"])
