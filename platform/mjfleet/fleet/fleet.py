"""A task's shards, on their workers."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self, TypeVar

from mjfleet.env.task import Task
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.fleet.host import InlineWorker, Worker
from mjfleet.fleet.machine import usable_cores
from mjfleet.fleet.placement import plan_seats
from mjfleet.fleet.ray_runtime import ray_runtime
from mjfleet.fleet.shard import Shard
from mjfleet.sim.backend import BackendCfg

T = TypeVar("T")


class Fleet:
    """Making one checks the config and starts nothing. Entering it starts the actors."""

    def __init__(self, task: Task, cfg: FleetCfg, backend: BackendCfg) -> None:
        self.cfg = cfg
        self.seats = plan_seats(cfg, backend, usable_cores())
        self.blueprints = [task.blueprint(seat.world_ids, seat.backend) for seat in self.seats]
        self._workers: list[Worker] = []
        self._cleanup = ExitStack()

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
            places = zip(self._workers, self.blueprints, self.seats, strict=True)
            for future in [w.submit("create", "shard", Shard, plan, seat.threads) for w, plan, seat in places]:
                future.result()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def each(self, method: Callable[..., T], *args: Any) -> list[T]:
        """Call a method of `Shard` on all shards at once."""
        futures = [worker.submit("call", "shard", method, *args) for worker in self._workers]
        return [future.result() for future in futures]

    def describe(self) -> list[dict[str, Any]]:
        return [
            {
                "backend": seat.backend.name,
                **worker.submit("address").result(),
                "num_envs": len(seat.world_ids),
            }
            for seat, worker in zip(self.seats, self._workers, strict=True)
        ]
