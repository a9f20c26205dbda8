"""Some worlds of one topology, in one process."""

from collections.abc import Callable, Sequence

from mjfleet.env.env import Blueprint, Env
from mjfleet.sim.backend import Snapshot


class Shard:
    """A subclass keeps all of its state in the env's `Memory`, so that a snapshot restores it anywhere."""

    def __init__(self, blueprint: Blueprint, threads: int = 1) -> None:
        self.env = Env(blueprint, threads)


ShardFactory = Callable[[Blueprint, int], Shard]


def open_shard(factory: ShardFactory, blueprint: Blueprint, threads: int, snapshots: Sequence[Snapshot]) -> Shard:
    shard = factory(blueprint, threads)
    for snapshot in snapshots:
        shard.env.restore(snapshot)
    return shard
