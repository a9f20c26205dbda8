"""Forms that are quick to send. Torch pickles each tensor as a file of its own, ten times slower than NumPy."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch


class _Tensor(NamedTuple):
    array: np.ndarray


class Message:
    """A dataclass whose tensors, at any depth of dicts, lists and dataclasses, are all on the host."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), _map(vars(self), torch.Tensor, _as_array))


@dataclasses.dataclass
class Parcel(Message):
    """A message of any content."""

    content: Any


class Table(NamedTuple):
    """Named columns as one block of bytes, so that a table costs its receiver one object, and joining is a copy."""

    layout: tuple[tuple[str, str], ...] = ()
    rows: bytes = b""

    @staticmethod
    def of(columns: Mapping[str, np.ndarray]) -> "Table":
        if not columns:
            return Table()
        layout = tuple((name, column.dtype.str) for name, column in columns.items())
        return Table(layout, np.rec.fromarrays(list(columns.values()), dtype=list(layout)).tobytes())

    def columns(self) -> dict[str, np.ndarray]:
        return Table.join([self])

    @staticmethod
    def join(tables: Sequence["Table"]) -> dict[str, np.ndarray]:
        """The rows of all, in order. Without a row there are no columns either."""
        alike = groupby((table for table in tables if table.rows), lambda table: table.layout)
        blocks = [np.frombuffer(b"".join(table.rows for table in run), list(layout)) for layout, run in alike]
        names = blocks[0].dtype.names or () if blocks else ()
        return {name: np.concatenate([block[name] for block in blocks]) for name in names}


def _as_array(tensor: torch.Tensor) -> Any:
    return tensor if tensor.dtype == torch.bfloat16 else _Tensor(tensor.numpy())  # NumPy lacks that type


def _rebuild(kind: type, fields: dict[str, Any]) -> Any:
    # A copy, because arrays from Ray are read-only, and pin their block of its object store.
    return kind(**_map(fields, _Tensor, lambda item: torch.from_numpy(item.array.copy())))


def _map(node: Any, leaf: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(node, leaf):
        return change(node)
    if isinstance(node, dict):
        return {key: _map(value, leaf, change) for key, value in node.items()}
    if type(node) is list:
        return [_map(value, leaf, change) for value in node]
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return type(node)(**_map(vars(node), leaf, change))
    return node
