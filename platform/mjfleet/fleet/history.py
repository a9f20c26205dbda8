"""What brings a lost shard back: snapshots of some earlier round, and the requests of the rounds since."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mjfleet.fleet.store import Stored, fetch
from mjfleet.sim.backend import Snapshot, rows_of


@dataclass
class Snapshots:
    """Of all worlds, at one moment."""

    round: int
    """How many rounds came before."""
    variants: np.ndarray
    """Those that the worlds had."""
    key_of: np.ndarray
    """The key of each world's snapshot, or -1 for a world that has not started."""
    parts: list[Stored]
    gathered: dict[int, Snapshot] | None = None
    """Once the driver has them, they outlast any loss."""

    def gather(self, seconds: float) -> list[Snapshot]:
        """Bring them to the driver. Any thread may."""
        if self.gathered is None:
            self.gathered = dict(sorted(fetch(self.parts, seconds).items()))
            self.parts = []
        return list(self.gathered.values())

    def of(self, world_ids: np.ndarray) -> list[Stored]:
        """The parts that hold some worlds."""
        keys, parts = set(self.key_of[world_ids].tolist()) - {-1}, self.parts
        if (gathered := self.gathered) is None:
            return [part for part in parts if not keys.isdisjoint(part.keys)]
        return [Stored.here({k: rows_of(gathered[k], np.isin(gathered[k]["world_ids"], world_ids)) for k in keys})]


class History:
    def __init__(self, snapshots: Sequence[Snapshot], variants: np.ndarray) -> None:
        """It starts from a checkpoint's snapshots, or from none."""
        key_of = keys_by_world([snapshot["world_ids"].numpy() for snapshot in snapshots], len(variants))
        self.snapshots = [Snapshots(0, variants, key_of, [], dict(enumerate(snapshots)))]
        """Oldest first. The driver holds the first."""
        self.round = 0
        self._requests: list[Any] = []  # references to those of the rounds since the first snapshots

    @property
    def newest(self) -> Snapshots:
        return self.snapshots[-1]

    @property
    def length(self) -> int:
        """How many rounds the worst loss would run again."""
        return len(self._requests)

    def rounds_since(self, snapshots: Snapshots) -> list[Any]:
        return self._requests[snapshots.round - self.snapshots[0].round :]

    def add_round(self, request: Any) -> None:
        """Older snapshots go only now, so that the last round can always be run again, for its samples."""
        held = [item for item in self.snapshots if item.gathered is not None][-1]
        self._requests = [*self.rounds_since(held), request]
        self.snapshots = [held] if held is self.newest else [held, self.newest]
        self.round += 1

    def forget(self, snapshots: Snapshots) -> None:
        """Go by older ones from now on."""
        self.snapshots[1:] = [item for item in self.snapshots[1:] if item is not snapshots]


def keys_by_world(world_ids: Sequence[np.ndarray], num_envs: int) -> np.ndarray:
    key_of = np.full(num_envs, -1)
    for key, ids in enumerate(world_ids):
        key_of[ids] = key
    return key_of
