"""What runs inside an actor, and the driver's handle on it."""

import os
import socket
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol

from mjfleet.fleet.planning.machine import torch_threads
from mjfleet.fleet.store import Lost, Store, WorkerFailure
from mjfleet.fleet.wire import Parcel

Arguments = Mapping[int, tuple[Any, ...]]
"""Shards by key, each with the arguments that it alone gets."""


@dataclass(frozen=True)
class Request:
    """A call that many shards make."""

    function: Callable[..., Any]
    args: tuple[Any, ...] = ()
    merge: Callable[[list[Any]], Any] | None = None
    """Makes one answer of several, or of several merged ones. Without it, the answers come by key."""
    keep: Callable[[Any], Any] | None = None
    """A function of the shard after the call, whose value stays in the object store."""

    def combine(self, answers: Sequence[Any]) -> Any:
        if self.merge is None:
            return {key: value for answer in answers for key, value in answer.items()}
        return answers[0] if len(answers) == 1 else self.merge(list(answers))


@dataclass(frozen=True)
class Local:
    """An argument that the host works out itself, as `function(the object at key)`, so that it never travels."""

    key: int
    function: Callable[[Any], Any]


class Host:
    """Keeps objects, shards mostly, in one process, and calls functions on them."""

    store = Store()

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

    def serve(self, request: Request, shards: Arguments, parcels: Sequence[Sequence[int]]) -> tuple[Any, ...]:
        """The shards' combined answer, and then a `Parcel` of kept values for each list of keys."""
        answers = {key: self.call(key, request.function, *request.args, *own) for key, own in shards.items()}
        answer = request.combine(list(answers.values())) if request.merge else answers
        keep = request.keep or (lambda shard: None)
        return answer, *(Parcel({key: self.call(key, keep) for key in keys}) for keys in parcels)

    def relay(
        self, request: Request, shards: Sequence[Arguments], parcels: Sequence[Sequence[int]], seconds: float
    ) -> tuple[Any, ...]:
        """The same for this host's shards, which come first, and those of each of its `neighbours`."""
        kept = {key for keys in parcels for key in keys}
        stored, own_kept = self.store.put(request), [[key for key in own if key in kept] for own in shards]
        others = zip(self._objects["neighbours"], shards[1:], own_kept[1:], strict=True)
        asked = [worker.references(2, "serve", stored, own, [keys]) for worker, own, keys in others]
        results = list(self.serve(request, shards[0], own_kept[:1]))
        results += self.store.get([reference for pair in asked for reference in pair], seconds)
        if failure := next((item for item in results if isinstance(item, WorkerFailure)), None):
            raise failure
        values = {key: value for parcel in results[1::2] for key, value in parcel.content.items()}
        return request.combine(results[::2]), *(Parcel({key: values[key] for key in keys}) for keys in parcels)

    def drop(self, key: Hashable) -> None:
        self._objects.pop(key, None)

    def several(self, count: int, method: str, *args: Any) -> Any:
        """Ray wants a tuple from a call with several results, and the result itself from a call with one."""
        results = getattr(self, method)(*args)
        return results if count > 1 else results[0]

    def address(self) -> dict[str, Any]:
        return {"node": socket.gethostname(), "pid": os.getpid()}


class Worker(Protocol):
    def submit(self, method: str, *args: Any) -> Future[Any]:
        """Call a method of the worker's `Host`. Calls run in the order they were made."""

    def references(self, count: int, method: str, *args: Any) -> Sequence[Any]:
        """The same for a method that gives `count` results, which stay in the store."""

    def stop(self) -> None: ...


class InlineWorker:
    """A host in the driver's own process, where breakpoints work and errors come with their traceback."""

    def __init__(self) -> None:
        self._host = Host()

    def submit(self, method: str, *args: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(getattr(self._host, method)(*args))
        except Lost as lost:
            future.set_exception(lost)
        return future

    def references(self, count: int, method: str, *args: Any) -> Sequence[Any]:
        return getattr(self._host, method)(*args)

    def stop(self) -> None:
        self._host = Host()
