"""What runs inside an actor, and the driver's handle on it."""

import os
import socket
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, Protocol

from mjfleet.fleet.machine import torch_threads


class Host:
    """Keeps objects, shards mostly, in one process, and calls functions on them."""

    def __init__(self) -> None:
        self._objects: dict[Hashable, Any] = {}

    def create(self, key: Hashable, factory: Callable[..., Any], *args: Any) -> None:
        with torch_threads(1):
            self._objects[key] = factory(*args)

    def call(self, key: Hashable, function: Callable[..., Any], *args: Any) -> Any:
        # A shard's tensors are too small to gain from threads, and one count keeps the rounding the same.
        with torch_threads(1):
            return function(self._objects[key], *args)

    def address(self) -> dict[str, Any]:
        return {"node": socket.gethostname(), "pid": os.getpid()}


class Worker(Protocol):
    def submit(self, method: str, *args: Any) -> Future[Any]:
        """Call a method of the worker's `Host`. Calls run in the order they were made."""

    def stop(self) -> None: ...


class InlineWorker:
    """A host in the driver's own process, where breakpoints work."""

    def __init__(self) -> None:
        self._host = Host()

    def submit(self, method: str, *args: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(getattr(self._host, method)(*args))
        return future

    def stop(self) -> None:
        self._host = Host()
