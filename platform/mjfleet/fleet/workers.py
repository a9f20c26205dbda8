"""A worker for each actor, and what happens when one fails."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from mjfleet.errors import RunError, require
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.fleet.host import InlineWorker, Worker
from mjfleet.fleet.planning.machine import Capacity, code_fingerprint
from mjfleet.fleet.planning.placement import ActorSpec
from mjfleet.fleet.ray_runtime import embedded_ray
from mjfleet.fleet.store import Store, WorkerFailure

log = logging.getLogger(__name__)
T = TypeVar("T")

_UNTIMED_S, _SHORTEST_S = 600.0, 60.0  # room for Warp to compile, and for a busy machine to stall
_DRAIN_CHECK_S = 2.0  # a spot machine gets 30 s of notice or more


@dataclass
class Job:
    """Work that needs no state on the worker. Its arguments are made when an actor takes it."""

    on_gpu: bool
    function: Callable[..., Any]
    arguments: Callable[[ActorSpec], tuple[Any, ...]]


class Workers:
    """Making one starts nothing. Entering it starts the workers."""

    def __init__(self, cfg: FleetCfg, actors: Sequence[ActorSpec], capacity: Capacity) -> None:
        self.cfg, self.actors, self.on_one_machine = cfg, list(actors), not capacity.cluster
        self.live: dict[int, Worker] = {}
        """By actor. An actor that waits for a machine has none."""
        self.addresses: dict[int, dict[str, Any]] = {}
        self.restarts, self.store = 0, Store()
        self._awaited: dict[int, tuple[Worker, Future[Any]]] = {}  # started, with the answer that shows it is up
        self.node_ids: dict[int, str | None] = {}
        self._drained: set[int] = set()  # their room is still booked on a node that is about to go
        self._draining_nodes: Callable[[], Collection[str]] = frozenset
        self._next_drain_check = 0.0
        self._cleanup = ExitStack()
        self._start_worker: Callable[[int], Worker] = lambda actor: InlineWorker()

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            if not self.cfg.inline:
                self._make_room(cleanup)
            cleanup.callback(self._stop_workers)
            self.live = {actor: self._start_worker(actor) for actor in range(len(self.actors))}
            answers = {actor: worker.submit("address") for actor, worker in self.live.items()}
            for actor, answer in answers.items():
                try:
                    self._register(actor, self.result(answer, self.deadline()))
                except WorkerFailure as failure:
                    self.replace({actor: failure}, Counter())
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def timeout(self, slowest: float | None = None) -> float:
        """Seconds to wait for work that has so far taken at most `slowest`."""
        return self.cfg.timeout_s or (_UNTIMED_S if slowest is None else max(_SHORTEST_S, 10 * slowest))

    def deadline(self, slowest: float | None = None) -> float:
        return time.monotonic() + self.timeout(slowest)

    def result(self, future: Future[T], deadline: float) -> T:
        if not wait([future], max(0.0, deadline - time.monotonic())).done:
            raise WorkerFailure("It gave no answer in time (fleet.timeout_s).")
        return future.result()

    def replace(self, failures: Mapping[int, WorkerFailure], attempts: Counter[Any]) -> None:
        """Give actors new workers. `attempts` counts the failures of the present work."""
        for actor, failure in failures.items():
            self.count_failure(f"actor {actor}", failure, attempts)
        self.renew(list(failures), attempts)

    def renew(self, actors: Sequence[int], attempts: Counter[Any]) -> None:
        """They wait together, as a lost node takes many. One that gets no worker in time comes back in `readmit`."""
        for actor in actors:
            self.live.pop(actor).stop()
            self._start_awaited(actor)
        wait([self._awaited[actor][1] for actor in actors], self.cfg.replace_s)
        failures = self._admit(actors)
        if late := [actor for actor in actors if actor in self._awaited]:
            message = "No replacement came in %g s for actor %s. The others take over until there is room."
            log.warning(message, self.cfg.replace_s, ", ".join(map(str, late)))
        if failures:
            self.replace(failures, attempts)
        if not self.live:
            self.readmit()
        if not self.live:
            raise RunError(f"every actor is lost, and none came back in {self.cfg.replace_s:g} s (fleet.replace_s)")

    def readmit(self) -> None:
        """Take back the actors that have found room since they were lost. It does not wait."""
        waiting = list(self._awaited)
        for actor in self._admit(waiting):
            self.live.pop(actor).stop()
            self._start_awaited(actor)
        for actor in self.live.keys() & waiting:
            log.info("Actor %d is back, on %s.", actor, self.addresses[actor]["node"])

    def draining(self) -> list[int]:
        """The live actors whose nodes have been told to drain. Ray is asked only every few seconds."""
        if time.monotonic() < self._next_drain_check:
            return []
        self._next_drain_check, nodes = time.monotonic() + _DRAIN_CHECK_S, self._draining_nodes()
        for actor in [actor for actor in self._drained if self.node_ids[actor] not in nodes]:
            self._drained.remove(actor)
            self._start_awaited(actor)
        return [actor for actor in self.live if self.node_ids[actor] in nodes]

    def retire(self, actors: Sequence[int]) -> None:
        """Stop actors on a draining node. They start again once it is gone."""
        for actor in actors:
            log.warning("The node of actor %d is draining. The others take over until there is room.", actor)
            self.live.pop(actor).stop()
            self._drained.add(actor)

    def count_failure(self, who: str, failure: WorkerFailure, attempts: Counter[Any]) -> None:
        """Note a failure, and stop the run if it keeps coming."""
        attempts[who, failure.raised] += 1
        if attempts[who, failure.raised] > (min(1, self.cfg.retries) if failure.raised else self.cfg.retries):
            raise RunError(f"{who} failed {attempts[who, failure.raised]} times at the same work:\n{failure}")
        self.restarts += 1
        log.warning("Replacing %s. %s", who, failure.reason)

    def able(self, on_gpu: bool) -> list[int]:
        """The live actors that can do some work. Those with a GPU take other work only if no one else can."""
        actors = [actor for actor in self.live if len(self.actors[actor].world_ids)] or list(self.live)
        fitting = [actor for actor in actors if bool(self.actors[actor].gpus) == on_gpu]
        if on_gpu and not fitting:
            raise RunError("there is work for a GPU, and no live actor has one")
        return fitting or actors

    def map(self, jobs: Sequence[Job], progress: Callable[[int, int], None] | None = None) -> list[Any]:
        """Each job's result. Whichever worker is free takes the next, and a failed job is run again."""
        waiting, results, attempts = list(range(len(jobs))), dict[int, Any](), Counter[Any]()
        running: dict[int, tuple[int, Future[Any], float]] = {}
        while waiting or running:
            self.readmit()
            for actor in [actor for actor in self.live if actor not in running]:
                number = next((n for n in waiting if actor in self.able(jobs[n].on_gpu)), None)
                if number is not None:
                    waiting.remove(number)
                    future = self.live[actor].submit(
                        "run", jobs[number].function, *jobs[number].arguments(self.actors[actor])
                    )
                    running[actor] = number, future, self.deadline()
            wait([future for _, future, _ in running.values()], 1.0, FIRST_COMPLETED)
            for actor, (number, future, deadline) in list(running.items()):
                if future.done() or time.monotonic() > deadline:
                    del running[actor]
                    try:
                        results[number] = self.result(future, deadline)
                    except WorkerFailure as failure:
                        waiting.append(number)
                        self.replace({actor: failure}, attempts)
                    if progress:
                        progress(len(results), len(jobs))
        return [results[number] for number in range(len(jobs))]

    def _make_room(self, cleanup: ExitStack) -> None:
        if self.on_one_machine:
            cleanup.enter_context(embedded_ray(len(self.actors)))
        from mjfleet.fleet import ray_worker  # only now, since Ray reads its settings when first imported

        self.store = ray_worker.RayStore()
        if self.on_one_machine:
            missing = ray_worker.shortfall([ray_worker.bundle_of(actor, shared=False) for actor in self.actors])
            require(not missing, f"the fleet does not fit on this machine. {missing}")
            self._start_worker = lambda actor: ray_worker.RayWorker(self.actors[actor], None)
        else:
            reservation = ray_worker.Reservation(self.actors)
            cleanup.callback(reservation.release)
            reservation.wait(self.cfg.wait_s, self.cfg.queue)
            self._start_worker = lambda actor: ray_worker.RayWorker(self.actors[actor], reservation.place(actor))
            self._draining_nodes = ray_worker.draining_nodes

    def _start_awaited(self, actor: int) -> None:
        worker = self._start_worker(actor)
        self._awaited[actor] = worker, worker.submit("address")

    def _admit(self, actors: Sequence[int]) -> dict[int, WorkerFailure]:
        """Make live those that have answered. Returns the ones among them that failed to start."""
        failures = {}
        for actor in [actor for actor in actors if self._awaited[actor][1].done()]:
            self.live[actor], answer = self._awaited.pop(actor)
            try:
                self._register(actor, answer.result())
            except WorkerFailure as failure:
                failures[actor] = failure
        return failures

    def _stop_workers(self) -> None:
        while self._awaited:
            self._awaited.popitem()[1][0].stop()
        while self.live:
            self.live.popitem()[1].stop()

    def _register(self, actor: int, address: dict[str, Any]) -> None:
        require(
            self.on_one_machine or address["code"] == code_fingerprint(),
            f"the actor on {address['node']} runs another version of mjfleet's code than the driver. Submit the "
            "run with scripts/submit, which sends this tree to every node.",
        )
        self.addresses[actor] = {"node": address["node"], "pid": address["pid"]}
        self.node_ids[actor] = address.get("node_id")
