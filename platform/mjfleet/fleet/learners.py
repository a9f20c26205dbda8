"""Where the learning happens: in the driver, or on actors that get their samples straight from the shards."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from dataclasses import replace
from typing import Any

from mjfleet.errors import RunError
from mjfleet.fleet.fleet import Fleet
from mjfleet.fleet.host import Local, Worker, WorkerFailure
from mjfleet.fleet.machine import torch_threads, usable_cores
from mjfleet.fleet.shard import Fragment, Shard
from mjfleet.learn.peers import Rendezvous, join_peers
from mjfleet.learn.ppo import Ppo, PpoCfg
from mjfleet.learn.rollout import Rollout

log = logging.getLogger(__name__)

Experience = list[Any]
"""A rollout for each shard, or a reference to one."""

_MAX_THREADS = 4  # for each network; their matrices are too small for more


class Learners:
    """One learner, in the driver. `ppo` always has the latest state, wherever it was computed."""

    remote = False

    def __init__(self, cfg: PpoCfg, sizes: tuple[int, int, int], seed: int, fleet: Fleet) -> None:
        self.ppo, self._fleet = Ppo(cfg, *sizes, seed), fleet

    def experience(self, fragments: Sequence[Fragment]) -> Experience:
        return [fragment.rollout for fragment in fragments]

    def fetch(self, experience: Experience) -> list[Rollout]:
        return experience

    def update(self, experience: Experience, strikes: Counter[Any]) -> dict[str, float] | None:
        """None if learners were lost on the way, and the experience may be too."""
        lagged = self._fleet.cfg.overlap
        # Unless they overlap, the actors are idle now, so the policy and the critic may each have half of their cores.
        with torch_threads(1 if lagged else min(max(1, usable_cores() // 2), _MAX_THREADS)):
            return self.ppo.update(Rollout.join(experience), lagged)


class RemoteLearners(Learners):
    """They average their gradients, and so stay identical. If one fails, all start again from `ppo`."""

    remote = True

    def __init__(self, cfg: PpoCfg, sizes: tuple[int, int, int], seed: int, fleet: Fleet) -> None:
        super().__init__(replace(cfg, device="cpu"), sizes, seed, fleet)
        self._recipe, self._seats = (cfg, sizes, seed), list(fleet.learner_seats)
        self._team: list[Worker] = []

    def experience(self, fragments: Sequence[Fragment]) -> Experience:
        return [
            Local(key, Shard.rollout)
            if berth.seat in self._seats and not self._fleet.cfg.overlap
            else self._fleet.crew.workers[berth.seat].reference("call", key, Shard.rollout_on_host)
            for key, berth in enumerate(self._fleet.berths)
        ]

    def fetch(self, experience: Experience) -> list[Rollout]:
        from mjfleet.fleet.ray_worker import resolve

        try:
            return [resolve(item, self._fleet.crew.patience()) for item in experience]
        except WorkerFailure:
            log.warning("A round's samples were lost with their actor, so one update is left out.")
            return []

    def update(self, experience: Experience, strikes: Counter[Any]) -> dict[str, float] | None:
        crew = self._fleet.crew
        try:
            if self._team != [crew.workers.get(seat) for seat in self._seats]:
                self._assemble()
            shares = self._shares(experience)
            calls = [("call", "learner", _Learner.update, self._fleet.cfg.overlap, *share) for share in shares]
            metrics, state = self._together(calls)[0]
        except WorkerFailure as failure:
            # The others are stuck waiting for the one that failed, so none is worth keeping.
            crew.strike("the learners", failure, strikes)
            for seat in [seat for seat in self._seats if seat in crew.workers]:
                crew.renew(seat, strikes)
            self._team = []
            return None
        self.ppo.load_state_dict(state)
        return metrics

    def _shares(self, experience: Experience) -> list[Experience]:
        """A learner gets the shards in its own process, and the rest go round."""
        shares: list[Experience] = [[] for _ in self._seats]
        for item in experience:
            if isinstance(item, Local):
                shares[self._seats.index(self._fleet.berths[item.key].seat)].append(item)
        for item in experience:
            if not isinstance(item, Local):
                min(shares, key=len).append(item)
        if not all(shares):
            raise RunError(f"{len(shares)} learners cannot share the samples of {len(experience)} shards")
        return shares

    def _assemble(self) -> None:
        crew = self._fleet.crew
        for rank, seat in enumerate(self._seats):
            if seat not in crew.workers:  # lost for good, so it moves in with a shard
                free = [other for other in crew.workers if other not in self._seats]
                if not free:
                    raise RunError("too few actors are left for the learners. Resume with a smaller fleet.learners.")
                self._seats[rank] = max(free, key=lambda other: crew.seats[other].gpus)
        self._team, state = [crew.workers[seat] for seat in self._seats], self.ppo.state_dict()
        threads = [min(crew.seats[seat].threads, _MAX_THREADS) for seat in self._seats]
        self._together([("create", "learner", _Learner, *self._recipe, state, count) for count in threads])
        if len(self._seats) > 1:
            nodes = [crew.addresses[seat]["node"] for seat in self._seats]
            port = crew.result(self._team[0].submit("call", "learner", _Learner.listen, nodes[0]), crew.deadline())
            seconds = self._fleet.crew.patience()
            self._together(
                [("call", "learner", _Learner.join, rank, nodes, port, seconds) for rank in range(len(nodes))]
            )

    def _together(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """One call on each learner. The first failure ends the wait."""
        futures: list[Future[Any]] = [worker.submit(*call) for worker, call in zip(self._team, calls, strict=True)]
        done, _ = wait(futures, self._fleet.crew.patience(), FIRST_EXCEPTION)
        errors = [error for future in done if (error := future.exception())]
        if errors:  # a death explains the errors of its peers
            raise min(errors, key=lambda error: isinstance(error, WorkerFailure) and error.raised)
        return [self._fleet.crew.result(future, time.monotonic()) for future in futures]


class _Learner:
    """The actor's side."""

    def __init__(
        self, cfg: PpoCfg, sizes: tuple[int, int, int], seed: int, state: dict[str, Any], threads: int
    ) -> None:
        self._ppo, self._threads = Ppo(cfg, *sizes, seed), threads
        self._ppo.load_state_dict(state)
        self._rendezvous: Rendezvous | None = None

    def listen(self, address: str) -> int:
        self._rendezvous = Rendezvous(address)
        return self._rendezvous.store.port

    def join(self, rank: int, nodes: list[str], port: int, seconds: float) -> None:
        self._ppo.peers = join_peers(rank, nodes, self._rendezvous or port, self._ppo.device, seconds)

    def update(self, lagged: bool, *rollouts: Rollout) -> tuple[dict[str, float], dict[str, Any] | None]:
        with torch_threads(self._threads):
            metrics = self._ppo.update(Rollout.join([rollout.to(self._ppo.device) for rollout in rollouts]), lagged)
        return metrics, self._ppo.state_dict() if self._ppo.peers.rank == 0 else None
