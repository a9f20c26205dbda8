"""How a request reaches the shards: straight, or through one actor of a node that has many."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mjfleet.fleet.host import Arguments, Worker
from mjfleet.fleet.shard import ShardPlacement
from mjfleet.fleet.store import Stored
from mjfleet.fleet.workers import Workers

RELAY_FROM = 8  # actors on a node; for fewer, the extra hop and copy cost more than they save the driver


@dataclass
class Route:
    """One call from the driver. The first actor takes it, and passes it on to any others."""

    shards: dict[int, dict[int, tuple[Any, ...]]]
    """By actor."""
    workers: list[Worker]
    answer: Any
    """A reference."""
    kept: list[Stored]

    @property
    def keys(self) -> list[int]:
        return [key for own in self.shards.values() for key in own]


class Router:
    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._neighbours: dict[int, list[Worker]] = {}  # that each relaying actor was last told of, after itself

    def send(
        self,
        request: Any,
        placements: Sequence[ShardPlacement],
        arguments: Arguments,
        readers: Mapping[int, int],
        relay_seconds: float | None,
    ) -> list[Route]:
        """Shards keep a value if they have a reader, and share a parcel only with others of the same.

        A relay waits `relay_seconds` for its neighbours. With None, nothing is relayed.
        """
        groups: dict[Any, dict[int, dict[int, tuple[Any, ...]]]] = defaultdict(dict)
        for key, own in arguments.items():
            shard = placements[key]
            # With only the shards at home, an actor is in one relay at most, so two cannot wait for each other.
            relayed = relay_seconds is not None and shard.actor == shard.home
            group = (self._workers.node_ids[shard.actor], shard.backend.name) if relayed else key
            groups[group].setdefault(shard.actor, {})[key] = own
        routes = []
        for shards in groups.values():
            alone = [{actor: own} for actor, own in shards.items()]
            calls = [shards] if len(shards) >= RELAY_FROM else alone
            routes += [self._send(request, call, readers, relay_seconds) for call in calls]
        return routes

    def _send(
        self,
        request: Any,
        shards: dict[int, dict[int, tuple[Any, ...]]],
        readers: Mapping[int, int],
        relay_seconds: float | None,
    ) -> Route:
        by_reader = defaultdict(list)
        for key in (key for own in shards.values() for key in own if key in readers):
            by_reader[readers[key]].append(key)
        first, parcels = next(iter(shards)), list(by_reader.values())
        workers = [self._workers.live[actor] for actor in shards]
        if len(workers) == 1:
            call: tuple[Any, ...] = ("serve", request, shards[first], parcels)
        else:
            if self._neighbours.get(first) != workers:
                workers[0].submit("create", "neighbours", list, workers[1:])
                self._neighbours[first] = workers
            call = ("relay", request, list(shards.values()), parcels, relay_seconds)
        answer, *references = workers[0].references(1 + len(parcels), *call)
        store = self._workers.store
        kept = [Stored(keys, [reference], store) for keys, reference in zip(parcels, references, strict=True)]
        return Route(shards, workers, answer, kept)
