"""A host in a Ray actor."""

from concurrent.futures import Future
from typing import Any

import ray

from mjfleet.fleet.host import Host
from mjfleet.fleet.placement import Seat


class RayWorker:
    def __init__(self, seat: Seat) -> None:
        self._actor = (
            ray.remote(Host).options(num_cpus=seat.threads, num_gpus=seat.gpus, resources=seat.resources).remote()
        )

    def submit(self, method: str, *args: Any) -> Future[Any]:
        return getattr(self._actor, method).remote(*args).future()

    def stop(self) -> None:
        ray.kill(self._actor)
