"""What runs inside an actor, and the driver's handle on it."""

import os
import socket
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol

from mjfleet.errors import RunError
from mjfleet.fleet.machine import torch_threads


class WorkerFailure(RunError):
    """A worker died, hung or raised. Another may do better."""

    def __init__(self, message: str, raised: bool = False) -> None:
        super().__init__(message)
        self.raised = raised
        """Whether it was an exception in the worker's code, which is likely to come again."""


@dataclass(frozen=True)
class Local:
    """An argument that the host works out itself, as `function(the object at key)`, so that it never travels."""

    key: int
    function: Callable[[Any], Any]


class Host:
    """Keeps objects, shards mostly, in one process, and calls functions on them."""

    def __init__(self) -> None:
        self._objects: dict[Hashable, Any] = {}

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        # A shard's tensors are too small to gain from threads, and one count keeps the rounding the same.
        with torch_threads(1):
            return function(*(arg.function(self._objects[arg.key]) if isinstance(arg, Local) else arg for arg in args))

    def create(self, key: Hashable, factory: Callable[..., Any], *args: Any) -> None:
        self.drop(key)
        self._objects[key] = self.run(factory, *args)

    def call(self, key: Hashable, function: Callable[..., Any], *args: Any) -> Any:
        return self.run(function, self._objects[key], *args)

    def drop(self, key: Hashable) -> None:
        self._objects.pop(key, None)

    def address(self) -> dict[str, Any]:
        return {"node": socket.gethostname(), "pid": os.getpid()}


class Worker(Protocol):
    def submit(self, method: str, *args: Any) -> Future[Any]:
        """Call a method of the worker's `Host`. Calls run in the order they were made."""

    def reference(self, method: str, *args: Any) -> Any:
        """The same, for a result that goes straight to another worker as an argument."""

    def stop(self) -> None: ...


class InlineWorker:
    """A host in the driver's own process, where breakpoints work and errors come with their traceback."""

    def __init__(self) -> None:
        self._host = Host()

    def submit(self, method: str, *args: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(self.reference(method, *args))
        return future

    def reference(self, method: str, *args: Any) -> Any:
        return getattr(self._host, method)(*args)

    def stop(self) -> None:
        self._host = Host()
