"""Sends tensors as NumPy arrays. Torch pickles each tensor as a file of its own, which is ten times slower."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch


class _Tensor(NamedTuple):
    array: np.ndarray


class Message:
    """A dataclass whose tensors, at any depth of dicts and dataclasses, are all on the host."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), _map(vars(self), torch.Tensor, lambda tensor: _Tensor(tensor.numpy())))


def _rebuild(kind: type, fields: dict[str, Any]) -> Any:
    # A copy, because arrays from Ray are read-only, and pin their block of its object store.
    return kind(**_map(fields, _Tensor, lambda item: torch.from_numpy(item.array.copy())))


def _map(node: Any, leaf: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(node, leaf):
        return change(node)
    if isinstance(node, dict):
        return {key: _map(value, leaf, change) for key, value in node.items()}
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return type(node)(**_map(vars(node), leaf, change))
    return node
