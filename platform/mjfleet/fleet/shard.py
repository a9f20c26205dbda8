"""Some worlds of one topology, in one process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mjfleet.env.env import Blueprint, Env
from mjfleet.fleet.host import Worker
from mjfleet.fleet.store import Store, Stored, fetch
from mjfleet.sim.backend import BackendCfg, Snapshot


class Shard:
    """A subclass keeps all of its state in the env's `Memory`, so that a snapshot restores it anywhere."""

    def __init__(self, blueprint: Blueprint, threads: int = 1) -> None:
        self.env = Env(blueprint, threads)

    def snapshot(self) -> Snapshot:
        return self.env.snapshot()


ShardFactory = Callable[[Blueprint, int], Shard]


@dataclass
class ShardPlacement:
    """Where a shard is. Its worlds stay together when it moves, so that its rounding stays the same."""

    world_ids: np.ndarray
    backend: BackendCfg
    actor: int
    home: int
    """The actor that it was planned for, and goes back to."""
    worker: Worker | None = None
    """The worker that holds the shard in its present state, if any does."""


def open_shard(
    factory: ShardFactory,
    blueprint: Blueprint,
    threads: int,
    snapshots: Sequence[Stored],
    rounds: Sequence[Any],
    store: Store,
    seconds: float,
) -> Shard:
    """A shard as it was after the rounds that followed the snapshots. `rounds` refer to their requests."""
    states, shard = fetch(snapshots, seconds), factory(blueprint, threads)
    for snapshot in states.values():
        shard.env.restore(snapshot)
    for reference in rounds:
        (request,) = store.get([reference], seconds)
        request.function(shard, *request.args)
    return shard
