"""A task's shards, kept alive on a crew of workers."""

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
from torch import Tensor

from mjfleet.env.task import Task
from mjfleet.errors import RunError, require
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.fleet.crew import Crew
from mjfleet.fleet.footprint import require_room, with_memory
from mjfleet.fleet.host import Worker, WorkerFailure
from mjfleet.fleet.placement import deal_worlds, learner_seats, plan_seats
from mjfleet.fleet.ray_runtime import connect
from mjfleet.fleet.shard import open_shard
from mjfleet.sim.backend import BackendCfg, Snapshot, rows_of

T = TypeVar("T")


def checked_ids(world_ids: Sequence[int] | np.ndarray | Tensor, num_envs: int) -> np.ndarray:
    ids = np.asarray(world_ids)
    require(ids.ndim == 1 and (ids.dtype.kind in "iu" or not ids.size), "ids must be a list of whole numbers")
    require(((ids >= 0) & (ids < num_envs)).all(), f"ids must be from 0 to {num_envs - 1}")
    require(len(np.unique(ids)) == len(ids), "an id is given twice")
    return ids.astype(int)


@dataclass
class Berth:
    """Where a shard is. Its worlds stay together when it moves, so that its rounding stays the same."""

    world_ids: np.ndarray
    backend: BackendCfg
    seat: int
    worker: Worker | None = None
    """The worker that holds the shard in its present state, if any does."""


class Fleet:
    """Making one checks the config and starts nothing. Entering it starts the actors."""

    def __init__(
        self, task: Task, cfg: FleetCfg, backend: BackendCfg, learner_device: str = "cpu", steps: int = 1
    ) -> None:
        self.cfg, self._task, self.capacity = cfg, task, connect(cfg)
        self.seats = with_memory(plan_seats(cfg, backend, self.capacity), task, steps)
        extra, self.learner_seats = learner_seats(cfg, self.seats, learner_device, self.capacity)
        if not self.capacity.cluster:
            require_room([*self.seats, *extra], cfg.inline)
        self.crew = Crew(cfg, [*self.seats, *extra], self.capacity)
        self.snapshots: list[Snapshot] | None = None
        """The state that lost shards come back in. With None there is no such state, and a loss is an error."""
        self._slowest: dict[Callable[..., Any], float] = {}  # s
        self.berths = self._berths()

    def __enter__(self) -> Self:
        self.crew.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self.crew.__exit__()

    def each(self, method: Callable[..., T], *args: Any, meanwhile: Callable[[], None] | None = None) -> list[T]:
        """Call a method of `Shard` on all shards at once."""
        return self.call(method, dict.fromkeys(range(len(self.berths)), args), meanwhile)

    def call(
        self,
        method: Callable[..., T],
        arguments: Mapping[int, tuple[Any, ...]],
        meanwhile: Callable[[], None] | None = None,
    ) -> list[T]:
        """Call a method on some shards, and `meanwhile` here. Lost shards are restored and called again."""
        results, strikes, todo = dict[int, T](), Counter[Any](), list(arguments)
        while todo:
            calls = {key: self._submit(key, method, arguments[key]) for key in todo}
            if meanwhile is not None:
                meanwhile()
                meanwhile = None
            # Only training's rounds are alike from call to call, and not one that builds its shard first.
            routine = self.snapshots is not None and all(len(futures) == 1 for futures in calls.values())
            started, deadline = time.monotonic(), self.crew.deadline(self._slowest.get(method) if routine else None)
            failures: dict[int, WorkerFailure] = {}
            for key, futures in calls.items():
                try:
                    results[key] = [self.crew.result(future, deadline) for future in futures][-1]
                except WorkerFailure as failure:
                    failures.setdefault(self.berths[key].seat, failure)
            if routine and not failures:
                self._slowest[method] = max(self._slowest.get(method, 0.0), time.monotonic() - started)
            # Also the shards that answered before their worker failed, since their new state went with it.
            todo = [key for key in arguments if self.berths[key].seat in failures]
            for seat, failed in failures.items():
                if self.snapshots is None:
                    raise RunError(f"actor {seat} failed, and there is no snapshot to restore it from:\n{failed}")
                self.crew.replace(seat, failed, strikes)
        return [results[key] for key in arguments]

    def rewind(self) -> None:
        """Have every shard start its next call from the snapshots."""
        for berth in self.berths:
            berth.worker = None

    def redistribute(self, sizes: Mapping[int, int]) -> None:
        """Share the worlds out anew, so many to each seat."""
        for key, berth in enumerate(self.berths):
            if berth.seat in self.crew.workers:
                self.crew.workers[berth.seat].submit("drop", key)
        dealt = deal_worlds([sizes.get(seat, 0) for seat in range(len(self.seats))])
        self.seats = [replace(seat, world_ids=ids) for seat, ids in zip(self.seats, dealt, strict=True)]
        self.berths = self._berths()

    def describe(self) -> list[dict[str, Any]]:
        return [
            {"backend": berth.backend.name, **self.crew.addresses[berth.seat], "num_envs": len(berth.world_ids)}
            for berth in self.berths
            if berth.seat in self.crew.workers
        ]

    def _berths(self) -> list[Berth]:
        """A seat has one shard for each topology."""
        seats = [(number, seat) for number, seat in enumerate(self.seats) if len(seat.world_ids)]
        return [Berth(ids, seat.backend, number) for number, seat in seats for ids in self._task.split(seat.world_ids)]

    def _submit(self, key: int, method: Callable[..., Any], args: tuple[Any, ...]) -> list[Future[Any]]:
        berth, futures = self.berths[key], []
        if berth.seat not in self.crew.workers:
            self._move(berth)
        worker = self.crew.workers[berth.seat]
        if berth.worker is not worker:
            blueprint, berth.worker = self._task.blueprint(berth.world_ids, berth.backend), worker
            state = [
                rows_of(snapshot, np.isin(snapshot["world_ids"], berth.world_ids)) for snapshot in self.snapshots or ()
            ]
            futures.append(
                worker.submit("create", key, open_shard, blueprint, self.crew.seats[berth.seat].threads, state)
            )
        return [*futures, worker.submit("call", key, method, *args)]

    def _move(self, berth: Berth) -> None:
        """To the live seat with the fewest worlds. Without a GPU left, Warp carries on on its cpu device."""
        if not any(self.seats[seat].gpus for seat in self.crew.workers if seat < len(self.seats)):
            berth.backend = replace(berth.backend, device="cpu")
        able = self.crew.able(on_gpu=berth.backend.device == "cuda")
        berth.seat = min(able, key=lambda seat: sum(len(b.world_ids) for b in self.berths if b.seat == seat))
