"""When the shards take snapshots, and where their copies go."""

from collections.abc import Collection, Sequence

from mjfleet.fleet.fleet import Fleet
from mjfleet.fleet.history import History, Snapshots, keys_by_world
from mjfleet.fleet.host import Request
from mjfleet.fleet.shard import Shard
from mjfleet.fleet.store import Lost, Stored, WorkerFailure, duplicate
from mjfleet.sim.backend import Snapshot

_EVERY = 10  # rounds
_LONGEST_HISTORY = 250  # rounds, each with its weights in the object store, when checkpoints are rarer than that


class Snapshotter:
    """Keeps a fleet's history short, and safe from the loss of any one node."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._nodes: set[str | None] = set()  # that had actors when the newest were taken
        self.start_from([])

    def start_from(self, snapshots: Sequence[Snapshot]) -> None:
        """Those of a checkpoint. The task must have its variants."""
        self.history = self._fleet.history = History(snapshots, self._fleet.task.variants)

    def before_round(self) -> None:
        """A node that has gone took copies along, and one that has come can hold some."""
        age = self.history.round - self.history.newest.round
        if self.history.length >= _LONGEST_HISTORY:
            self.gather()
        elif age >= (self._fleet.cfg.snapshot_every or _EVERY) or self._nodes != self._live_nodes():
            self.take()

    def take(self, leaving: Collection[int] = ()) -> Snapshots:
        """Of the present state. The nodes of the `leaving` actors get no copies."""
        fleet, history = self._fleet, self.history
        if history.newest.round < history.round or (leaving and history.newest.gathered is None):
            keys = range(len(fleet.shards))
            parts = fleet.ask(Request(_nothing, keep=Shard.snapshot), readers=dict.fromkeys(keys, 0)).kept
            self._copy(parts, leaving)
            key_of = keys_by_world([shard.world_ids for shard in fleet.shards], fleet.task.num_envs)
            history.snapshots.append(Snapshots(history.round, fleet.task.variants, key_of, parts))
        self._nodes = self._live_nodes()
        return history.newest

    def gather(self) -> list[Snapshot]:
        """The present state, in the driver."""
        for _ in range(self._fleet.cfg.retries):
            snapshots = self.take()
            try:
                return snapshots.gather(self._fleet.workers.timeout())
            except Lost:
                self.history.forget(snapshots)
        return self.take().gather(self._fleet.workers.timeout())

    def rewind_into_last_round(self) -> None:
        """Have the shards run it again, so that they hold its samples once more."""
        while self.history.newest.round == self.history.round and len(self.history.snapshots) > 1:
            self.history.forget(self.history.newest)
        self._fleet.rewind()

    def _live_nodes(self) -> set[str | None]:
        return {self._fleet.workers.node_ids[actor] for actor in self._fleet.workers.live}

    def _copy(self, parts: Sequence[Stored], leaving: Collection[int]) -> None:
        """To the next node in a ring. Its actors take turns, so that they copy side by side."""
        workers, hosts = self._fleet.workers, dict[str | None, list[int]]()
        for actor in sorted(workers.live.keys() - set(leaving)):
            hosts.setdefault(workers.node_ids[actor], []).append(actor)
        ring, copies = list(hosts), []
        following = dict(zip(ring, ring[1:] + ring[:1], strict=True))
        for number, part in enumerate(parts):
            source = workers.node_ids[self._fleet.shards[part.keys[0]].actor]
            if ring and (target := following.get(source, ring[number % len(ring)])) != source:
                worker = workers.live[hosts[target][number % len(hosts[target])]]
                copies.append((part, *worker.references(2, "run", duplicate, part, self._fleet.fetch_seconds)))
        results = workers.store.get([done for _, done, _ in copies], workers.timeout())
        for (part, _, copy), result in zip(copies, results, strict=True):
            if not isinstance(result, WorkerFailure):  # the next round finds the actor that failed
                part.copies.append(copy)


def _nothing(shard: Shard) -> None:
    """A request that is only for what the shards keep."""
