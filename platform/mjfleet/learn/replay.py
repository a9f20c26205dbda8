"""The earlier samples that an off-policy learner draws from."""

import torch
from torch import Tensor


class Replay:
    """The latest `capacity` rows of float32.

    It is no part of a learner's `state_dict`. The run stores each row once, and refills it from those.
    """

    def __init__(self, capacity: int, width: int, device: torch.device) -> None:
        self.capacity, self._added = capacity, 0
        self._rows = torch.empty(0, width, device=device)  # until the first row, when a learner's share is known
        self._new: list[Tensor] = []

    def __len__(self) -> int:
        return min(self._added, self.capacity)

    def add(self, rows: Tensor) -> None:
        self._new.append(rows.to("cpu", copy=True))
        self._write(rows)

    def sample(self, count: int) -> Tensor:
        """Uniformly, from torch's generator. Rows are drawn by age, so where they lie in the ring does not matter."""
        ages = torch.randint(len(self), (count,), device=self._rows.device)
        return self._rows.index_select(0, (self._added - 1 - ages) % self.capacity)

    def take_new(self) -> Tensor:
        """The rows that were added since the last call, on the host."""
        rows, self._new = torch.cat([self._rows[:0].cpu(), *self._new]), []
        return rows

    def refill(self, parts: list[Tensor]) -> None:
        """Hold just these, which are oldest first."""
        self._added, self._new = 0, []
        for rows in parts:
            self._write(rows.to(self._rows.device))

    def _write(self, rows: Tensor) -> None:
        if len(self._rows) != self.capacity:
            self._rows = self._rows.new_empty(self.capacity, self._rows.shape[1])
        rows = rows[-self.capacity :]
        places = (self._added + torch.arange(len(rows), device=rows.device)) % self.capacity
        self._rows.index_copy_(0, places, rows)
        self._added += len(rows)
