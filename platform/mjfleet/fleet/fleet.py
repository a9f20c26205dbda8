"""A task's shards, kept alive on the workers."""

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
from mjfleet.fleet.footprint import require_room, with_memory
from mjfleet.fleet.host import Worker, WorkerFailure
from mjfleet.fleet.placement import interleave_worlds, learner_actors, plan_actors
from mjfleet.fleet.ray_runtime import connect
from mjfleet.fleet.shard import Shard, ShardFactory, open_shard
from mjfleet.fleet.workers import Workers
from mjfleet.scene.variants.assignment import apportion
from mjfleet.sim.backend import BackendCfg, Snapshot, rows_of

T = TypeVar("T")


def checked_ids(world_ids: Sequence[int] | np.ndarray | Tensor, num_envs: int) -> np.ndarray:
    ids = np.asarray(world_ids)
    require(ids.ndim == 1 and (ids.dtype.kind in "iu" or not ids.size), "ids must be a list of whole numbers")
    require(((ids >= 0) & (ids < num_envs)).all(), f"ids must be from 0 to {num_envs - 1}")
    require(len(np.unique(ids)) == len(ids), "an id is given twice")
    return ids.astype(int)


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


class Fleet:
    """Making one checks the config and starts nothing. Entering it starts the actors."""

    def __init__(
        self, task: Task, cfg: FleetCfg, backend: BackendCfg, learner_device: str = "cpu", steps: int = 1
    ) -> None:
        self.cfg, self._task, self.capacity = cfg, task, connect(cfg)
        self.actors = with_memory(plan_actors(cfg, backend, self.capacity, learner_device), task, steps)
        extra, self.learner_actors = learner_actors(cfg, self.actors, learner_device, self.capacity)
        if not self.capacity.cluster:
            require_room([*self.actors, *extra], cfg.inline)
        self.workers = Workers(cfg, [*self.actors, *extra], self.capacity)
        self.snapshots: list[Snapshot] | None = None
        """The state that lost shards come back in. With None there is no such state, and a loss is an error."""
        self.shard_factory: ShardFactory = Shard
        self._slowest: dict[Callable[..., Any], float] = {}  # s
        self.shards = self._place_shards()

    def __enter__(self) -> Self:
        self.workers.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self.workers.__exit__()

    def each(self, method: Callable[..., T], *args: Any, meanwhile: Callable[[], None] | None = None) -> list[T]:
        """Call a function of a shard on all shards at once."""
        return self.call(method, dict.fromkeys(range(len(self.shards)), args), meanwhile)

    def call(
        self,
        method: Callable[..., T],
        arguments: Mapping[int, tuple[Any, ...]],
        meanwhile: Callable[[], None] | None = None,
    ) -> list[T]:
        """Call a method on some shards, and `meanwhile` here. Lost shards are restored and called again."""
        results, attempts, todo = dict[int, T](), Counter[Any](), list(arguments)
        while todo:
            calls = {key: self._submit(key, method, arguments[key]) for key in todo}
            if meanwhile is not None:
                meanwhile()
                meanwhile = None
            # Only training's rounds are alike from call to call, and not one that builds its shard first.
            routine = self.snapshots is not None and all(len(futures) == 1 for futures in calls.values())
            started, deadline = time.monotonic(), self.workers.deadline(self._slowest.get(method) if routine else None)
            failures: dict[int, WorkerFailure] = {}
            for key, futures in calls.items():
                try:
                    results[key] = [self.workers.result(future, deadline) for future in futures][-1]
                except WorkerFailure as failure:
                    failures.setdefault(self.shards[key].actor, failure)
            if routine and not failures:
                self._slowest[method] = max(self._slowest.get(method, 0.0), time.monotonic() - started)
            # Also the shards that answered before their worker failed, since their new state went with it.
            todo = [key for key in arguments if self.shards[key].actor in failures]
            if failures and self.snapshots is None:
                actor, failed = next(iter(failures.items()))
                raise RunError(f"actor {actor} failed, and there is no snapshot to restore it from:\n{failed}")
            if failures:
                self.workers.replace(failures, attempts)
        return [results[key] for key in arguments]

    def leaving(self) -> list[int]:
        """The actors on draining nodes, if enough others are there to take over."""
        draining = self.workers.draining()
        return draining if len(self.workers.live) - len(draining) >= max(1, len(self.learner_actors)) else []

    def grow_back(self) -> None:
        """Give actors that have returned their shards again. The snapshots must be up to date."""
        self.workers.readmit()
        live = self.workers.live
        if any(number in live and not len(actor.world_ids) for number, actor in enumerate(self.actors)):
            # The worlds were shared out anew while it was away.
            first_plan = self.workers.actors[: len(self.actors)]
            planned = [len(actor.world_ids) if number in live else 0 for number, actor in enumerate(first_plan)]
            sizes = apportion(planned, self._task.num_envs - sum(map(bool, planned))) + np.sign(planned)
            self.redistribute(dict(enumerate(sizes.tolist())))
        for key, shard in enumerate(self.shards):
            if shard.actor != shard.home and shard.home in live:
                if shard.actor in live:
                    live[shard.actor].submit("drop", key)
                shard.actor, shard.backend, shard.worker = shard.home, self.actors[shard.home].backend, None

    def rewind(self) -> None:
        """Have every shard start its next call from the snapshots."""
        for shard in self.shards:
            shard.worker = None

    def redistribute(self, sizes: Mapping[int, int]) -> None:
        """Share the worlds out anew, so many to each actor."""
        for key, shard in enumerate(self.shards):
            if shard.actor in self.workers.live:
                self.workers.live[shard.actor].submit("drop", key)
        shares = interleave_worlds([sizes.get(actor, 0) for actor in range(len(self.actors))])
        self.actors = [replace(actor, world_ids=ids) for actor, ids in zip(self.actors, shares, strict=True)]
        self.shards = self._place_shards()

    def describe(self) -> list[dict[str, Any]]:
        return [
            {"backend": shard.backend.name, **self.workers.addresses[shard.actor], "num_envs": len(shard.world_ids)}
            for shard in self.shards
            if shard.actor in self.workers.live
        ]

    def _place_shards(self) -> list[ShardPlacement]:
        """An actor has one shard for each topology."""
        return [
            ShardPlacement(ids, actor.backend, number, home=number)
            for number, actor in enumerate(self.actors)
            for ids in (self._task.split(actor.world_ids) if len(actor.world_ids) else ())
        ]

    def _submit(self, key: int, method: Callable[..., Any], args: tuple[Any, ...]) -> list[Future[Any]]:
        shard, futures = self.shards[key], []
        if shard.actor not in self.workers.live:
            self._move(shard)
        worker = self.workers.live[shard.actor]
        if shard.worker is not worker:
            blueprint, shard.worker = self._task.blueprint(shard.world_ids, shard.backend), worker
            state = [
                rows_of(snapshot, np.isin(snapshot["world_ids"], shard.world_ids)) for snapshot in self.snapshots or ()
            ]
            threads = self.workers.actors[shard.actor].threads
            futures.append(worker.submit("create", key, open_shard, self.shard_factory, blueprint, threads, state))
        return [*futures, worker.submit("call", key, method, *args)]

    def _move(self, shard: ShardPlacement) -> None:
        """To the live actor with the fewest worlds. Without a GPU left, Warp carries on on its cpu device."""
        if not any(self.actors[actor].gpus for actor in self.workers.live if actor < len(self.actors)):
            shard.backend = replace(shard.backend, device="cpu")
        able = self.workers.able(on_gpu=shard.backend.device == "cuda")
        shard.actor = min(able, key=lambda actor: sum(len(s.world_ids) for s in self.shards if s.actor == actor))
