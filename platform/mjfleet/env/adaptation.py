"""What the fleet adapts: state in the driver that advances from finished episodes, and travels in each plan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import require
from mjfleet.transfers import to_device


@dataclass(frozen=True)
class Round:
    """What the whole fleet did in an iteration."""

    iteration: int
    episodes: dict[str, Tensor]
    """Columns with a row for each episode that ended: `success`, `return`, `length` and more. Empty if none did."""
    metrics: Mapping[str, float]
    """As they are logged. One that has no value yet is NaN."""


class Adaptation:
    """Only the driver advances it. Shards get its `value` before each round, and evaluation the checkpoint's."""

    value: Any
    """For a term's adaptation, a tensor or an array, of fixed shape."""
    reads_episodes: bool = True
    """Whether `advance` needs them. Unless some adaptation does, they stay in the shards, and the table is empty."""

    def advance(self, latest: Round) -> None:
        raise NotImplementedError

    def metrics(self) -> dict[str, float]:
        """To log, of the value in force."""
        return {}

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain data. By default, every attribute that is a tensor, an array or a number."""
        kept = {name: item for name, item in vars(self).items() if isinstance(item, _SAVED)}
        return {name: item if type(item) in (bool, int, float) else _on_host(item) for name, item in kept.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, stored in state.items():
            as_array = isinstance(stored, Tensor) and not isinstance(getattr(self, name, stored), Tensor)
            setattr(self, name, stored.numpy()[()] if as_array else stored)


class Adaptations:
    """An env's end: it receives the values, and tells of each episode what the adaptations asked to know."""

    def __init__(self, device: torch.device, receivers: dict[str, Callable[[Any], object]]) -> None:
        self._device, self._receivers = device, receivers
        self.joined: dict[str, Adaptation] = {}
        """Those of terms. The driver takes its own from the task's probe."""
        self.columns: dict[str, Tensor] = {}

    def join(self, name: str, adaptation: Adaptation, **columns: Tensor) -> Tensor:
        """In a class term's `__init__`. Returns the tensor that always holds the value in force.

        `columns` are (worlds,) tensors of the term's `Memory`. They appear in the episodes as `NAME/COLUMN`.
        """
        require(name not in self._receivers, f"the name {name!r} is taken by another adaptation")
        self.report(name, **columns)
        held = torch.as_tensor(adaptation.value, device=self._device).clone()

        def receive(value: Any) -> None:
            value = to_device(torch.as_tensor(value), self._device)
            require(value.shape == held.shape, f"{name} has the shape {tuple(value.shape)}, not {tuple(held.shape)}")
            held.copy_(value)

        self.joined[name], self._receivers[name] = adaptation, receive
        return held

    def report(self, name: str, **columns: Tensor) -> None:
        """Add columns to the episodes, and adapt nothing."""
        require(all(column.ndim == 1 for column in columns.values()), "a column has one number for each world")
        self.columns |= {f"{name}/{label}": column for label, column in columns.items()}

    def receive(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            self._receivers[name](value)

    def episode_columns(self, ids: Tensor) -> dict[str, Tensor]:
        return {name: column[ids] for name, column in self.columns.items()}


_SAVED = (Tensor, np.ndarray, np.generic, int, float)


def _on_host(item: Any) -> Tensor:
    return torch.as_tensor(item).to("cpu", copy=True)
