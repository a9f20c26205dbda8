"""A task's shards, on their workers."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Self, TypeVar

import numpy as np
from torch import Tensor

from mjfleet.env.env import Blueprint
from mjfleet.env.task import Task
from mjfleet.errors import require
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.fleet.host import InlineWorker, Worker
from mjfleet.fleet.machine import local_capacity, usable_cores
from mjfleet.fleet.placement import plan_seats
from mjfleet.fleet.ray_runtime import ray_runtime
from mjfleet.fleet.shard import Shard
from mjfleet.sim.backend import BackendCfg

T = TypeVar("T")


def checked_ids(world_ids: Sequence[int] | np.ndarray | Tensor, num_envs: int) -> np.ndarray:
    ids = np.asarray(world_ids)
    require(ids.ndim == 1 and (ids.dtype.kind in "iu" or not ids.size), "ids must be a list of whole numbers")
    require(((ids >= 0) & (ids < num_envs)).all(), f"ids must be from 0 to {num_envs - 1}")
    require(len(np.unique(ids)) == len(ids), "an id is given twice")
    return ids.astype(int)


class Fleet:
    """Making one checks the config and starts nothing. Entering it starts the actors."""

    def __init__(self, task: Task, cfg: FleetCfg, backend: BackendCfg) -> None:
        self.cfg, self._task = cfg, task
        self.seats = plan_seats(cfg, backend, local_capacity())
        self.blueprints: list[tuple[int, Blueprint]] = []
        """Each shard, with the number of its seat. A seat has one shard for each topology."""
        self.draw_up()
        self._workers: list[Worker] = []
        self._cleanup = ExitStack()

    def draw_up(self) -> None:
        """Make the shards' blueprints, from the variants that the worlds hold now."""
        self.blueprints = [
            (number, self._task.blueprint(ids, seat.backend))
            for number, seat in enumerate(self.seats)
            for ids in self._task.split(seat.world_ids)
        ]

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            if self.cfg.inline:
                self._workers = [InlineWorker() for _ in self.seats]
            else:
                cleanup.enter_context(ray_runtime(max(usable_cores(), sum(seat.threads for seat in self.seats))))
                from mjfleet.fleet.ray_worker import RayWorker  # Ray reads its settings when first imported

                self._workers = [RayWorker(seat) for seat in self.seats]
            for worker in self._workers:
                cleanup.callback(worker.stop)
            futures = [
                self._workers[seat].submit("create", key, Shard, blueprint, self.seats[seat].threads)
                for key, (seat, blueprint) in enumerate(self.blueprints)
            ]
            for future in futures:
                future.result()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def each(self, method: Callable[..., T], *args: Any) -> list[T]:
        """Call a method of `Shard` on all shards at once."""
        return self.call(method, dict.fromkeys(range(len(self.blueprints)), args))

    def call(self, method: Callable[..., T], arguments: Mapping[int, tuple[Any, ...]]) -> list[T]:
        """Call a method on some shards at once, each with its own arguments."""
        futures = [
            self._workers[self.blueprints[key][0]].submit("call", key, method, *args) for key, args in arguments.items()
        ]
        return [future.result() for future in futures]

    def describe(self) -> list[dict[str, Any]]:
        addresses = [worker.submit("address").result() for worker in self._workers]
        return [
            {"backend": blueprint.backend.name, **addresses[seat], "num_envs": len(blueprint.world_ids)}
            for seat, blueprint in self.blueprints
        ]
