"""Hosts in Ray actors, and the room that a cluster keeps for them."""

import logging
import re
import sys
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from mjfleet.errors import ConfigError, RunError
from mjfleet.fleet.host import Host
from mjfleet.fleet.planning.footprint import ACTOR_BYTES
from mjfleet.fleet.planning.machine import code_fingerprint
from mjfleet.fleet.planning.placement import ActorSpec
from mjfleet.fleet.store import Store, WorkerFailure

log = logging.getLogger(__name__)


class RayStore(Store):
    """What a call returns belongs to the caller and lies on the node that made it, so it outlives the actor."""

    def put(self, value: Any) -> Any:
        return ray.put(value)

    def get(self, references: Sequence[Any], seconds: float) -> list[Any]:
        deadline = time.monotonic() + seconds
        try:
            return ray.get(list(references), timeout=seconds)
        except ray.exceptions.RayError:
            return [self._value(reference, max(0.0, deadline - time.monotonic())) for reference in references]

    @staticmethod
    def _value(reference: Any, seconds: float) -> Any:
        try:
            return ray.get(reference, timeout=seconds)
        except ray.exceptions.GetTimeoutError:
            return WorkerFailure("It gave no answer in time (fleet.timeout_s).")
        except ray.exceptions.RayError as error:
            if isinstance(failure := _translate(error), WorkerFailure):
                return failure
            raise failure from error


class RayHost(Host):
    store = RayStore()

    def __init__(self, import_paths: Sequence[str]) -> None:
        super().__init__()
        sys.path += [path for path in import_paths if path not in sys.path]

    def address(self) -> dict[str, Any]:
        node = {"node": ray.util.get_node_ip_address(), "node_id": ray.get_runtime_context().get_node_id()}
        return super().address() | node | {"code": code_fingerprint()}


class RayWorker:
    def __init__(self, actor: ActorSpec, place: PlacementGroupSchedulingStrategy | None) -> None:
        # Under the working directory, a user's modules are at the same relative path on every node of a job.
        folders = [Path(entry).absolute() for entry in sys.path]
        paths = [str(folder.relative_to(Path.cwd())) for folder in folders if folder.is_relative_to(Path.cwd())]
        # A private Ray has no other users, so its cores need no booking.
        needs = {"num_cpus": actor.threads if place else 0, "num_gpus": actor.gpus, "resources": actor.resources}
        self._actor = ray.remote(RayHost).options(**needs, scheduling_strategy=place).remote(paths)
        self._callers: dict[int, Any] = {}  # by the number of results; Ray is slow to make one

    def __getstate__(self) -> dict[str, Any]:
        return {"_actor": self._actor, "_callers": {}}

    def submit(self, method: str, *args: Any) -> Future[Any]:
        answer: Future[Any] = Future()

        def deliver(done: Future[Any]) -> None:
            if error := done.exception():
                answer.set_exception(_translate(error))
            else:
                answer.set_result(done.result())

        getattr(self._actor, method).remote(*args).future().add_done_callback(deliver)
        return answer

    def references(self, count: int, method: str, *args: Any) -> Sequence[Any]:
        if count not in self._callers:
            self._callers[count] = self._actor.several.options(num_returns=count)
        references = self._callers[count].remote(count, method, *args)
        return references if count > 1 else [references]

    def stop(self) -> None:
        ray.kill(self._actor)


def draining_nodes() -> set[str]:
    """The ids of nodes that were told to drain and are still there. Ray has no public call for this."""
    return set(ray._private.state.state.get_draining_nodes())


def _translate(error: BaseException) -> BaseException:
    cause = error.cause if isinstance(error, ray.exceptions.RayTaskError) else error
    if isinstance(cause, ConfigError | RunError):
        return cause
    if isinstance(cause, ray.exceptions.RayError):
        return WorkerFailure(str(cause).strip())
    return WorkerFailure(re.sub(r"\x1b\[\d+m", "", str(error)).strip(), raised=True)


class Reservation:
    """One placement group for all actors. Being all or nothing, it keeps runs from deadlocking over halves."""

    def __init__(self, actors: Sequence[ActorSpec]) -> None:
        self._bundles = [bundle_of(actor) for actor in actors]
        self._group = ray.util.placement_group(self._bundles, strategy="PACK")

    def wait(self, seconds: float, queue: bool) -> None:
        """With `queue`, wait on for as long as the cluster is large enough and merely busy."""
        started, ready, told = time.monotonic(), self._group.ready(), False
        while not ray.wait([ready], timeout=min(5.0, seconds))[0]:
            missing = shortfall(self._bundles)
            reason = missing or "The cluster is large enough, but others hold its resources."
            if time.monotonic() - started >= seconds and (missing or not queue):
                raise ConfigError(f"the fleet found no room in {seconds:g} s (fleet.wait_s). {reason}")
            if not told:
                log.info("Waiting for room. %s", reason)
                told = True

    def place(self, actor: int) -> PlacementGroupSchedulingStrategy:
        return PlacementGroupSchedulingStrategy(self._group, placement_group_bundle_index=actor)

    def release(self) -> None:
        ray.util.remove_placement_group(self._group)


def bundle_of(actor: ActorSpec, shared: bool = True) -> dict[str, float]:
    """Cores and memory need booking only on a Ray that is `shared` with others."""
    booked = {"CPU": actor.threads, "memory": round(ACTOR_BYTES + actor.memory)} if shared else {}
    needs = {**booked, "GPU": actor.gpus, **actor.resources}
    return {name: amount for name, amount in needs.items() if amount}


def shortfall(bundles: Sequence[dict[str, float]]) -> str | None:
    """What the cluster would lack for these bundles even if it were idle."""
    nodes = [Counter(node["Resources"]) for node in ray.nodes() if node["Alive"]]
    needed, present = sum(map(Counter, bundles), Counter[str]()), sum(nodes, Counter[str]())
    if lacking := [f"{_amount(k, needed[k])} {k}, and there are {_amount(k, present[k])}" for k in needed - present]:
        return f"It needs {'; '.join(lacking)}."
    for bundle in sorted(bundles, key=lambda item: (item.get("GPU", 0), item.get("CPU", 0)), reverse=True):
        node = next((node for node in nodes if all(node[name] >= bundle[name] for name in bundle)), None)
        if node is None:
            needs = ", ".join(f"{_amount(name, amount)} {name}" for name, amount in bundle.items())
            return f"No node has room left for an actor with {needs}."
        node.subtract(bundle)
    return None


def _amount(resource: str, amount: float) -> str:
    return f"{amount / 1e9:.3g} GB" if resource == "memory" else f"{amount:g}"
