"""Values that stay in the cluster, and travel only to whoever needs them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mjfleet.errors import RunError
from mjfleet.fleet.wire import Parcel


class WorkerFailure(RunError):
    """A worker died, hung or raised. Another may do better."""

    def __init__(self, message: str, raised: bool = False) -> None:
        super().__init__(message)
        self.raised = raised
        """Whether it was an exception in the worker's code, which is likely to come again."""

    @property
    def reason(self) -> str:
        """In one line."""
        return str(self).splitlines()[-1 if self.raised else 0]


class Lost(WorkerFailure):
    """A stored value went with the nodes that held it."""


class Store:
    """The object store of a fleet without Ray, where each value is its own reference."""

    def put(self, value: Any) -> Any:
        return value

    def get(self, references: Sequence[Any], seconds: float) -> list[Any]:
        """The values. One that failed, or is not there in time, is a `WorkerFailure`."""
        return list(references)


@dataclass
class Stored:
    """A value for each of some shards."""

    keys: list[int]
    copies: list[Any]
    """References to a `Parcel` of the values by key, each on another node."""
    store: Store = field(default_factory=Store)

    @staticmethod
    def here(values: dict[int, Any]) -> "Stored":
        """Values that this process holds, and sends along."""
        return Stored(list(values), [Parcel(values)])


def fetch(parts: Sequence[Stored], seconds: float) -> dict[int, Any]:
    """The values by key, each from its first copy that is left. The parts are of one store."""
    values, copy = dict[int, Any](), 0
    while parts:
        if any(copy == len(part.copies) for part in parts):
            raise Lost("Stored data went with the nodes that held it.")
        parcels = parts[0].store.get([part.copies[copy] for part in parts], seconds)
        values |= {key: value for item in parcels if isinstance(item, Parcel) for key, value in item.content.items()}
        parts = [part for part, item in zip(parts, parcels, strict=True) if not isinstance(item, Parcel)]
        copy += 1
    return values


def duplicate(part: Stored, seconds: float) -> tuple[None, Parcel]:
    """Run on another node, this leaves a copy there. The first result tells that it worked, without the data."""
    return None, Parcel(fetch([part], seconds))
