"""A task's shards, kept alive on the workers."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
from torch import Tensor

from mjfleet.env.task import Task
from mjfleet.errors import RunError, require
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.fleet.history import History, Snapshots
from mjfleet.fleet.host import Arguments, Request
from mjfleet.fleet.planning.footprint import require_room, require_room_for_replay, with_memory, with_replay
from mjfleet.fleet.planning.placement import interleave_worlds, learner_actors, plan_actors
from mjfleet.fleet.ray_runtime import connect
from mjfleet.fleet.routes import Route, Router
from mjfleet.fleet.shard import Shard, ShardFactory, ShardPlacement, open_shard
from mjfleet.fleet.store import Lost, Stored, WorkerFailure
from mjfleet.fleet.workers import Workers
from mjfleet.scene.variants.assignment import apportion
from mjfleet.sim.backend import BackendCfg

log = logging.getLogger(__name__)
T = TypeVar("T")


def checked_ids(world_ids: Sequence[int] | np.ndarray | Tensor, num_envs: int) -> np.ndarray:
    ids = np.asarray(world_ids)
    require(ids.ndim == 1 and (ids.dtype.kind in "iu" or not ids.size), "ids must be a list of whole numbers")
    require(((ids >= 0) & (ids < num_envs)).all(), f"ids must be from 0 to {num_envs - 1}")
    require(len(np.unique(ids)) == len(ids), "an id is given twice")
    return ids.astype(int)


@dataclass
class Reply:
    """What the shards gave for a request."""

    request: Any
    """A reference to it."""
    answer: Any
    kept: list[Stored]


class Fleet:
    """Making one checks the config and starts nothing. Entering it starts the actors."""

    def __init__(
        self,
        task: Task,
        cfg: FleetCfg,
        backend: BackendCfg,
        learner_device: str = "cpu",
        steps: int = 1,
        replay_bytes: int = 0,
    ) -> None:
        self.cfg, self.task, self.capacity = cfg, task, connect(cfg)
        self.actors = with_memory(plan_actors(cfg, backend, self.capacity, learner_device), task, steps)
        extra, self.learner_actors = learner_actors(cfg, self.actors, learner_device, self.capacity)
        everyone = [*self.actors, *extra]
        # The driver keeps a copy of the replay, beside the learner's own if it is the learner.
        for_driver = replay_bytes * (1 if self.learner_actors else 2)
        if self.capacity.cluster:
            require_room_for_replay(for_driver)
        else:
            require_room(everyone, cfg.inline, 2 * replay_bytes)
        self.workers = Workers(cfg, with_replay(everyone, self.learner_actors, replay_bytes), self.capacity)
        self.history: History | None = None
        """What lost shards come back from. With None, a loss is an error."""
        self.shard_factory: ShardFactory = Shard
        self.before_stop: Callable[[], None] = lambda: None
        """The last chance to take something from the cluster, unless an error ends the fleet."""
        self._router = Router(self.workers)
        self._slowest: dict[Callable[..., Any], float] = {}  # s
        self.shards = self._place_shards()

    def __enter__(self) -> Self:
        self.workers.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        try:
            if not any(error):
                self.before_stop()
        finally:
            self.workers.__exit__()

    def each(self, function: Callable[..., T], *args: Any) -> list[T]:
        """Call a function of a shard on all shards at once."""
        answers = self.ask(Request(function, args)).answer
        return [answers[key] for key in range(len(self.shards))]

    def call(self, function: Callable[..., T], arguments: Arguments) -> list[T]:
        """The same on some shards, each with its own arguments."""
        answers = self.ask(Request(function), arguments).answer
        return [answers[key] for key in arguments]

    def ask(
        self,
        request: Request,
        arguments: Arguments | None = None,
        readers: Mapping[int, int] | None = None,
        meanwhile: Callable[[], None] | None = None,
    ) -> Reply:
        """Have shards serve a request, and call `meanwhile` here. Lost shards are restored and asked again.

        `readers` has the shards that keep a value, each with a number for whoever will fetch it.
        """
        workers, attempts, answers, kept = self.workers, Counter[Any](), [], []
        todo = dict(dict.fromkeys(range(len(self.shards)), ()) if arguments is None else arguments)
        stored, relay = workers.store.put(request) if request.args else request, True
        while todo:
            restored = self._restore(todo, attempts)
            # Only training's rounds are alike from call to call, and not a shard's first.
            routine = self.history is not None and not restored
            slowest = self._slowest.get(request.function) if routine else None
            started, seconds = time.monotonic(), workers.timeout(slowest)
            routes = self._router.send(stored, self.shards, todo, readers or {}, seconds if relay else None)
            if meanwhile is not None:
                meanwhile()
                started, meanwhile = time.monotonic(), None
            failed = []
            for route, answer in zip(routes, workers.store.get([r.answer for r in routes], seconds), strict=True):
                if isinstance(answer, WorkerFailure):
                    failed.append((route, answer))
                else:
                    answers.append(answer)
                    kept += route.kept
            if routine and not failed:
                self._slowest[request.function] = max(slowest or 0.0, time.monotonic() - started)
            if failed:
                self._recover(failed, seconds, attempts)
            # Asked one by one, an actor that raises shows who it is.
            todo, relay = {key: todo[key] for route, _ in failed for key in route.keys}, False
        return Reply(stored, request.combine(answers), kept)

    def leaving(self) -> list[int]:
        """The actors on draining nodes, if enough others are there to take over."""
        draining = self.workers.draining()
        return draining if len(self.workers.live) - len(draining) >= max(1, len(self.learner_actors)) else []

    def returning(self) -> bool:
        """Take back the actors that have found room. Returns whether `grow_back` has shards to move."""
        self.workers.readmit()
        live = self.workers.live
        return self._idle() or any(shard.actor != shard.home and shard.home in live for shard in self.shards)

    def grow_back(self) -> None:
        """Give actors that have returned their shards again."""
        live = self.workers.live
        if self._idle():
            first_plan = enumerate(self.workers.actors[: len(self.actors)])
            self.redistribute({number: len(actor.world_ids) for number, actor in first_plan if number in live})
        for key, shard in enumerate(self.shards):
            if shard.actor != shard.home and shard.home in live:
                if shard.actor in live:
                    live[shard.actor].submit("drop", key)
                shard.actor, shard.backend, shard.worker = shard.home, self.actors[shard.home].backend, None

    def rewind(self) -> None:
        """Have every shard start its next call from the history."""
        for shard in self.shards:
            shard.worker = None

    def sizes(self, weights: Mapping[int, float]) -> dict[int, int]:
        """A world for each of some actors, and the others by their weights."""
        shares = apportion(list(weights.values()), self.task.num_envs - len(weights))
        return dict(zip(weights, (1 + shares).tolist(), strict=True))

    def redistribute(self, weights: Mapping[int, float]) -> None:
        """Share the worlds out anew among some actors."""
        for key, shard in enumerate(self.shards):
            if shard.actor in self.workers.live:
                self.workers.live[shard.actor].submit("drop", key)
        sizes = self.sizes(weights)
        shares = interleave_worlds([sizes.get(actor, 0) for actor in range(len(self.actors))])
        self.actors = [replace(actor, world_ids=ids) for actor, ids in zip(self.actors, shares, strict=True)]
        self.shards = self._place_shards()

    def describe(self) -> list[dict[str, Any]]:
        return [
            {"backend": shard.backend.name, **self.workers.addresses[shard.actor], "num_envs": len(shard.world_ids)}
            for shard in self.shards
            if shard.actor in self.workers.live
        ]

    def _idle(self) -> bool:
        """Whether an actor has no worlds, since they were shared out anew while it was away."""
        return any(not len(actor.world_ids) and n in self.workers.live for n, actor in enumerate(self.actors))

    def _place_shards(self) -> list[ShardPlacement]:
        """An actor has one shard for each topology."""
        return [
            ShardPlacement(ids, actor.backend, number, home=number)
            for number, actor in enumerate(self.actors)
            for ids in (self.task.split(actor.world_ids) if len(actor.world_ids) else ())
        ]

    def _recover(self, failed: Sequence[tuple[Route, WorkerFailure]], seconds: float, attempts: Counter[Any]) -> None:
        """Replace the actors at fault. Any shard of a failed route may have moved on, so all of them start again."""
        failures, suspects = dict[int, WorkerFailure](), dict[int, Future[Any]]()
        for route, failure in failed:
            for key in route.keys:
                self.shards[key].worker = None
            workers = dict(zip(route.shards, route.workers, strict=True))
            unreplaced = {actor: item for actor, item in workers.items() if self.workers.live.get(actor) is item}
            if len(workers) == 1:
                failures |= dict.fromkeys(unreplaced, failure)
            elif self.history is None:
                failures[next(iter(workers))] = failure
            else:
                suspects |= {actor: worker.submit("address") for actor, worker in unreplaced.items()}
                log.warning("The shards of %d actors start again. %s", len(workers), failure.reason)
        deadline = time.monotonic() + 2 * seconds  # a relay may wait as long as the driver has, and then answer
        for actor, answer in suspects.items():
            try:
                self.workers.result(answer, deadline)
            except WorkerFailure as failure:
                failures[actor] = failure
        self._replace(failures, attempts)

    def _replace(self, failures: Mapping[int, WorkerFailure], attempts: Counter[Any]) -> None:
        if failures and self.history is None:
            actor, failure = next(iter(failures.items()))
            raise RunError(f"actor {actor} failed, and there is no snapshot to restore it from:\n{failure}")
        if failures:
            self.workers.replace(failures, attempts)

    def _restore(self, keys: Collection[int], attempts: Counter[Any]) -> bool:
        """Build those of some shards that no worker holds. Returns whether there were any."""
        restored = False
        while stale := [key for key in keys if not self._is_held(self.shards[key])]:
            snapshots = self.history.newest if self.history else None
            rounds = self.history.rounds_since(snapshots) if self.history and snapshots else []
            if rounds:
                log.info("%d shards come back from snapshots, and run %d rounds again.", len(stale), len(rounds))
            futures = {key: self._open(key, snapshots, rounds) for key in stale}
            for_a_round = self.workers.timeout(max(self._slowest.values(), default=None))
            deadline, failures = self.workers.deadline() + len(rounds) * for_a_round, dict[int, WorkerFailure]()
            for key, future in futures.items():
                try:
                    self.workers.result(future, deadline)
                    self.shards[key].worker = self.workers.live[self.shards[key].actor]
                except Lost:
                    assert self.history and snapshots
                    self.history.forget(snapshots)
                except WorkerFailure as failure:
                    failures.setdefault(self.shards[key].actor, failure)
            if self.history and self.history.newest is not snapshots:
                log.warning("Snapshots were lost with all their copies, so older ones serve.")
            self._replace(failures, attempts)
            restored = True
        return restored

    def _open(self, key: int, snapshots: Snapshots | None, rounds: Sequence[Any]) -> Future[Any]:
        shard, workers = self.shards[key], self.workers
        if shard.actor not in workers.live:
            self._move(shard)
        variants = snapshots.variants if snapshots else self.task.variants
        blueprint = self.task.blueprint(shard.world_ids, shard.backend, variants[shard.world_ids])
        recipe = self.shard_factory, blueprint, workers.actors[shard.actor].threads
        state = snapshots.of(shard.world_ids) if snapshots else [], rounds, workers.store, self.fetch_seconds
        return workers.live[shard.actor].submit("create", key, open_shard, *recipe, *state)

    @property
    def fetch_seconds(self) -> float:
        """To wait for a stored value: short of the time in which the actor that waits must answer."""
        return self.workers.timeout() / 4

    def _is_held(self, shard: ShardPlacement) -> bool:
        return shard.worker is not None and shard.worker is self.workers.live.get(shard.actor)

    def _move(self, shard: ShardPlacement) -> None:
        """To the live actor with the fewest worlds. Without a GPU left, Warp carries on on its cpu device."""
        if not self.workers.live:
            raise RunError("no actor is left to hold the worlds")
        if not any(self.actors[actor].gpus for actor in self.workers.live if actor < len(self.actors)):
            shard.backend = replace(shard.backend, device="cpu")
        able = self.workers.able(on_gpu=shard.backend.device == "cuda")
        shard.actor = min(able, key=lambda actor: sum(len(s.world_ids) for s in self.shards if s.actor == actor))
