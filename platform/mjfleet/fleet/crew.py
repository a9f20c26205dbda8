"""A worker for each seat, and what happens when one fails."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from mjfleet.errors import RunError, require
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.fleet.host import InlineWorker, Worker, WorkerFailure
from mjfleet.fleet.machine import Capacity, code_fingerprint
from mjfleet.fleet.placement import Seat
from mjfleet.fleet.ray_runtime import embedded_ray

log = logging.getLogger(__name__)
T = TypeVar("T")

_UNTIMED_S, _SHORTEST_S = 600.0, 60.0  # room for Warp to compile, and for a busy machine to stall


@dataclass
class Job:
    """Work that needs no state on the worker. Its arguments are made when a seat takes it."""

    on_gpu: bool
    function: Callable[..., Any]
    arguments: Callable[[Seat], tuple[Any, ...]]


class Crew:
    """Making one starts nothing. Entering it starts the workers."""

    def __init__(self, cfg: FleetCfg, seats: Sequence[Seat], capacity: Capacity) -> None:
        self.cfg, self.seats, self.on_one_machine = cfg, list(seats), not capacity.cluster
        self.workers: dict[int, Worker] = {}
        """By seat. A seat that was lost for good has none."""
        self.addresses: dict[int, dict[str, Any]] = {}
        self.restarts = 0
        self._cleanup = ExitStack()
        self._hire: Callable[[int], Worker] = lambda seat: InlineWorker()

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            if not self.cfg.inline:
                self._make_room(cleanup)
            cleanup.callback(self._dismiss)
            self.workers = {seat: self._hire(seat) for seat in range(len(self.seats))}
            greetings = {seat: worker.submit("address") for seat, worker in self.workers.items()}
            for seat, greeting in greetings.items():
                try:
                    self._welcome(seat, self.result(greeting, self.deadline()))
                except WorkerFailure as failure:
                    self.replace(seat, failure, Counter())
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def patience(self, slowest: float | None = None) -> float:
        """Seconds to wait for work that has so far taken at most `slowest`."""
        return self.cfg.timeout_s or (_UNTIMED_S if slowest is None else max(_SHORTEST_S, 10 * slowest))

    def deadline(self, slowest: float | None = None) -> float:
        return time.monotonic() + self.patience(slowest)

    def result(self, future: Future[T], deadline: float) -> T:
        if not wait([future], max(0.0, deadline - time.monotonic())).done:
            raise WorkerFailure("It gave no answer in time (fleet.timeout_s).")
        return future.result()

    def replace(self, seat: int, failure: WorkerFailure, strikes: Counter[Any]) -> None:
        """Give a seat a new worker, or give the seat up. `strikes` counts the failures of the present work."""
        self.strike(f"actor {seat}", failure, strikes)
        self.renew(seat, strikes)

    def renew(self, seat: int, strikes: Counter[Any]) -> None:
        self.workers.pop(seat).stop()
        worker = self.workers[seat] = self._hire(seat)
        greeting = worker.submit("address")
        if wait([greeting], self.cfg.replace_s).done:
            try:
                self._welcome(seat, greeting.result())
            except WorkerFailure as failure:
                self.replace(seat, failure, strikes)
            return
        self.workers.pop(seat).stop()
        if not self.workers:
            raise RunError(f"every actor is lost, and none came back in {self.cfg.replace_s:g} s (fleet.replace_s)")
        log.warning(
            "No replacement for actor %d came in %g s. The others take over its work.", seat, self.cfg.replace_s
        )

    def strike(self, who: str, failure: WorkerFailure, strikes: Counter[Any]) -> None:
        """Note a failure, and stop the run if it keeps coming."""
        strikes[who, failure.raised] += 1
        if strikes[who, failure.raised] > (min(1, self.cfg.retries) if failure.raised else self.cfg.retries):
            raise RunError(f"{who} failed {strikes[who, failure.raised]} times at the same work:\n{failure}")
        self.restarts += 1
        log.warning("Replacing %s. %s", who, str(failure).splitlines()[-1 if failure.raised else 0])

    def able(self, on_gpu: bool) -> list[int]:
        """The live seats that can do some work. Seats with a GPU take other work only if no one else can."""
        seats = [seat for seat in self.workers if len(self.seats[seat].world_ids)] or list(self.workers)
        fitting = [seat for seat in seats if bool(self.seats[seat].gpus) == on_gpu]
        if on_gpu and not fitting:
            raise RunError("there is work for a GPU, and no live actor has one")
        return fitting or seats

    def map(self, jobs: Sequence[Job], progress: Callable[[int, int], None] | None = None) -> list[Any]:
        """Each job's result. Whichever worker is free takes the next, and a failed job is run again."""
        waiting, results, strikes = list(range(len(jobs))), dict[int, Any](), Counter[Any]()
        running: dict[int, tuple[int, Future[Any], float]] = {}
        while waiting or running:
            for seat in [seat for seat in self.workers if seat not in running]:
                number = next((n for n in waiting if seat in self.able(jobs[n].on_gpu)), None)
                if number is not None:
                    waiting.remove(number)
                    future = self.workers[seat].submit(
                        "run", jobs[number].function, *jobs[number].arguments(self.seats[seat])
                    )
                    running[seat] = number, future, self.deadline()
            wait([future for _, future, _ in running.values()], 1.0, FIRST_COMPLETED)
            for seat, (number, future, deadline) in list(running.items()):
                if future.done() or time.monotonic() > deadline:
                    del running[seat]
                    try:
                        results[number] = self.result(future, deadline)
                    except WorkerFailure as failure:
                        waiting.append(number)
                        self.replace(seat, failure, strikes)
                    if progress:
                        progress(len(results), len(jobs))
        return [results[number] for number in range(len(jobs))]

    def _make_room(self, cleanup: ExitStack) -> None:
        if self.on_one_machine:
            cleanup.enter_context(embedded_ray(len(self.seats)))
        from mjfleet.fleet import ray_worker  # only now, since Ray reads its settings when first imported

        if self.on_one_machine:
            missing = ray_worker.shortfall([ray_worker.bundle_of(seat, shared=False) for seat in self.seats])
            require(not missing, f"the fleet does not fit on this machine. {missing}")
            self._hire = lambda seat: ray_worker.RayWorker(self.seats[seat], None)
        else:
            reservation = ray_worker.Reservation(self.seats)
            cleanup.callback(reservation.release)
            reservation.wait(self.cfg.wait_s, self.cfg.queue)
            self._hire = lambda seat: ray_worker.RayWorker(self.seats[seat], reservation.place(seat))

    def _dismiss(self) -> None:
        while self.workers:
            self.workers.popitem()[1].stop()

    def _welcome(self, seat: int, address: dict[str, Any]) -> None:
        require(
            self.on_one_machine or address["code"] == code_fingerprint(),
            f"the actor on {address['node']} runs another version of mjfleet's code than the driver. Submit the "
            "run with scripts/submit, which sends this tree to every node.",
        )
        self.addresses[seat] = {"node": address["node"], "pid": address["pid"]}
