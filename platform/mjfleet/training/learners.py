"""Where the learning happens: in the driver, or on actors that get their samples straight from the shards."""

import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch

from mjfleet.errors import RunError
from mjfleet.fleet.fleet import Fleet, Reply
from mjfleet.fleet.host import Local, Worker
from mjfleet.fleet.planning.machine import torch_threads, usable_cores
from mjfleet.fleet.store import Stored, WorkerFailure, fetch
from mjfleet.fleet.wire import Parcel
from mjfleet.learn.algorithm import Algorithm, Learner, learner_device, tf32_products
from mjfleet.learn.nn.networks import host_weights
from mjfleet.learn.peers import Agreement, Rendezvous, agree, gpu_identity, join_peers
from mjfleet.learn.policy import Spaces, weights_sha256
from mjfleet.learn.rollout import Rollout
from mjfleet.training.replay_log import ReplayLog
from mjfleet.training.rounds import TrainingShard

log = logging.getLogger(__name__)

_MAX_THREADS = 4  # for each network; their matrices are too small for more


@dataclass
class Experience:
    """A round's rollouts, by the keys of their shards, and who learns from which."""

    shares: list[list[int]]
    """For each learner."""
    stored: list[Stored]
    """A rollout that is in none of these waits in its shard, in its learner's own process."""

    def rollouts(self, seconds: float) -> list[Rollout]:
        """Fetch them all. Any thread may."""
        return [rollout for _, rollout in sorted(fetch(self.stored, seconds).items())]


@dataclass(frozen=True)
class Recipe:
    """All that a learner is built from. Torch's own generator is seeded, so that a learner may simply draw from it."""

    algorithm: Algorithm
    spaces: Spaces
    seed: int

    def build(self, device: torch.device) -> Learner:
        with _seeded(device, self.seed):
            return self.algorithm.learner(self.spaces, self.seed, device)

    def update(
        self, learner: Learner, device: torch.device, rollouts: Sequence[Rollout], iteration: int, lagged: bool
    ) -> dict[str, float]:
        with _seeded(device, self.seed, iteration + 1, learner.peers.rank), tf32_products():
            metrics = learner.update(Rollout.join([rollout.to(device) for rollout in rollouts]), lagged)
        return {name: float(value) for name, value in metrics.items()}


@contextmanager
def _seeded(device: torch.device, *entropy: int) -> Iterator[None]:
    seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.manual_seed(seed)
        yield


class Learners:
    """One learner, in the driver. `learner` always has the latest state, wherever it was computed."""

    remote = False

    def __init__(self, recipe: Recipe, fleet: Fleet) -> None:
        self._device = learner_device("cpu" if self.remote else recipe.algorithm.device)
        self._recipe, self._fleet, self.learner = recipe, fleet, recipe.build(self._device)
        self.replay = ReplayLog()

    def state(self) -> tuple[dict[str, Any], ReplayLog]:
        return self.learner.state_dict(), self.replay

    def restore(self, state: dict[str, Any], replay: ReplayLog) -> None:
        self.learner.load_state_dict(state)
        self.replay = replay
        if self.learner.replay is not None:
            self.learner.replay.refill(replay.of(0, 1))

    def readers(self) -> dict[int, int]:
        """For each shard whose rollout must travel, the learner that it goes to."""
        return dict.fromkeys(range(len(self._fleet.shards)), 0)

    def experience(self, reply: Reply) -> Experience:
        return Experience(self._shares(len(self._fleet.shards)), reply.kept)

    def held(self, rollouts: Sequence[Rollout]) -> Experience:
        """Rollouts that the driver has."""
        return Experience(self._shares(len(rollouts)), [Stored.here({key: item}) for key, item in enumerate(rollouts)])

    def grow_back(self) -> None:
        """Between rounds: learn on the planned actors again, if they have returned."""

    def update(self, experience: Experience, iteration: int, attempts: Counter[Any]) -> dict[str, float] | None:
        """None if learners were lost on the way, and the experience may be too."""
        lagged, workers = self._fleet.cfg.overlap, self._fleet.workers
        try:
            rollouts = experience.rollouts(workers.timeout())
        except WorkerFailure as failure:
            workers.count_failure("the samples", failure, attempts)
            return None
        # Unless they overlap, the actors are idle now, so two networks may each have half of their cores.
        with torch_threads(1 if lagged else min(max(1, usable_cores() // 2), _MAX_THREADS)):
            metrics = self._recipe.update(self.learner, self._device, rollouts, iteration, lagged)
        self._log_replay(iteration, [_new_rows(self.learner)])
        return metrics

    def _log_replay(self, iteration: int, parts: list[Any]) -> None:
        if self.learner.replay is not None:
            self.replay = self.replay.extended(iteration + 1, parts, self.learner.replay.capacity // len(parts))

    def _shares(self, shards: int) -> list[list[int]]:
        return [list(range(shards))]


class RemoteLearners(Learners):
    """They share each update, and so stay identical. If one fails, all start again from the driver's copy."""

    remote = True

    def __init__(self, recipe: Recipe, fleet: Fleet) -> None:
        super().__init__(recipe, fleet)
        self._actors = list(fleet.learner_actors)
        self._group: list[Worker] = []

    def restore(self, state: dict[str, Any], replay: ReplayLog) -> None:
        self.learner.load_state_dict(state)
        self.replay, self._group = replay, []

    def readers(self) -> dict[int, int]:
        shards, in_turn = self._fleet.shards, not self._fleet.cfg.overlap
        ranks = {key: rank for rank, share in enumerate(self._shares(len(shards))) for key in share}
        return {key: rank for key, rank in ranks.items() if not (in_turn and shards[key].actor == self._actors[rank])}

    def grow_back(self) -> None:
        live, planned = self._fleet.workers.live, self._fleet.learner_actors
        if self._actors != planned and live.keys() >= set(planned):
            for actor in (set(self._actors) - set(planned)) & live.keys():
                live[actor].submit("drop", "learner")
            self._actors = list(planned)

    def update(self, experience: Experience, iteration: int, attempts: Counter[Any]) -> dict[str, float] | None:
        workers = self._fleet.workers
        try:
            if self._group != [workers.live.get(actor) for actor in self._actors]:
                self._assemble()
            calls = [self._call(rank, experience, iteration) for rank in range(len(self._actors))]
            if not all(calls):
                return None
            answers = self._together(calls)
        except WorkerFailure as failure:
            # The others are stuck waiting for the one that failed, so none is worth keeping.
            workers.count_failure("the learners", failure, attempts)
            workers.renew([actor for actor in self._actors if actor in workers.live], attempts)
            self._group = []
            return None
        if len({digest for _, digest, _ in answers}) > 1:
            raise RunError(
                "the learners ended an update with different weights. For several learners, an algorithm must share "
                "its gradients and statistics through `self.peers`."
            )
        self.learner.load_state_dict(answers[0][2].content["state"])
        self._log_replay(iteration, [parcel.content["rows"] for _, _, parcel in answers])
        return answers[0][0]

    def _shares(self, shards: int) -> list[list[int]]:
        """A learner gets the shards that were planned in its own actor, and a run of neighbours among the others.

        Where a shard is now does not count, so that a loss changes no update.
        """
        planned = self._fleet.learner_actors
        homes = [None] * shards if self._fleet.cfg.overlap else [shard.home for shard in self._fleet.shards]
        shares = [[key for key, home in enumerate(homes) if home == actor] for actor in planned]
        others = [key for key, home in enumerate(homes) if home not in planned]
        sizes = [len(share) for share in shares]
        for _ in others:
            sizes[sizes.index(min(sizes))] += 1
        if not all(sizes):
            raise RunError(f"{len(shares)} learners cannot share the samples of {shards} shards")
        left = iter(others)
        return [[*share, *islice(left, size - len(share))] for share, size in zip(shares, sizes, strict=True)]

    def _call(self, rank: int, experience: Experience, iteration: int) -> tuple[Any, ...]:
        """Empty if a rollout that was to wait in the learner's own process is not there."""
        share = experience.shares[rank]
        wanted = set(share)
        stored = [part for part in experience.stored if part.keys[0] in wanted]
        local = sorted(wanted.difference(*(part.keys for part in stored)))
        if any(self._fleet.shards[key].worker is not self._group[rank] for key in local):
            return ()
        sources = share, stored, self._fleet.fetch_seconds, *(Local(key, TrainingShard.rollout) for key in local)
        return "call", "learner", _Learner.update, iteration, self._fleet.cfg.overlap, *sources

    def _assemble(self) -> None:
        workers = self._fleet.workers
        for rank, actor in enumerate(self._actors):
            if actor not in workers.live:  # it found no room, so it moves in with a shard
                free = [other for other in workers.live if other not in self._actors]
                if not free:
                    raise RunError("too few actors are left for the learners. Resume with a smaller fleet.learners.")
                self._actors[rank] = max(free, key=lambda other: workers.actors[other].gpus)
        self._group, state = [workers.live[actor] for actor in self._actors], self.learner.state_dict()
        threads = [min(workers.actors[actor].threads, _MAX_THREADS) for actor in self._actors]
        agreed = self._agree()
        self._together([("create", "learner", _Learner, self._recipe, state, n, agreed.device) for n in threads])
        if self.learner.replay is not None:
            size = len(self._actors)
            shares = [Parcel(self.replay.of(rank, size)) for rank in range(size)]
            self._together([("call", "learner", _Learner.refill, rows, size) for rows in shares])
        if len(self._actors) > 1:
            nodes = [workers.addresses[actor]["node"] for actor in self._actors]
            port = workers.result(
                self._group[0].submit("call", "learner", _Learner.listen, nodes[0]), workers.deadline()
            )
            seconds = self._fleet.workers.timeout()
            self._together(
                [
                    ("call", "learner", _Learner.join, rank, nodes, port, agreed.library, seconds)
                    for rank in range(len(nodes))
                ]
            )

    def _agree(self) -> Agreement:
        # Ray shows a node's GPUs to an actor that booked none, but they are other actors'.
        wish, booked = self._recipe.algorithm.device, [self._fleet.workers.actors[actor].gpus for actor in self._actors]
        gpus, nccl = zip(*self._together([("run", _offer, wish if share else "cpu") for share in booked]), strict=True)
        agreed = agree(gpus, all(nccl))
        planned = any(self._fleet.workers.actors[actor].gpus for actor in self._fleet.learner_actors)
        if agreed.device == "cpu" and planned and wish != "cpu":
            log.warning(
                "%d of %d learners have no GPU that torch can use, so all learn on CPUs.", gpus.count(None), len(gpus)
            )
        elif agreed == Agreement("cuda", "gloo") and len(gpus) > 1:
            log.info("The learners use gloo, because %s.", "some share a GPU" if all(nccl) else "torch lacks NCCL")
        return agreed

    def _together(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """One call on each learner. The first failure ends the wait."""
        futures: list[Future[Any]] = [worker.submit(*call) for worker, call in zip(self._group, calls, strict=True)]
        done, _ = wait(futures, self._fleet.workers.timeout(), FIRST_EXCEPTION)
        errors = [error for future in done if (error := future.exception())]
        if errors:  # a death explains the errors of its peers
            raise min(errors, key=lambda error: isinstance(error, WorkerFailure) and error.raised)
        return [self._fleet.workers.result(future, time.monotonic()) for future in futures]


def _new_rows(learner: Learner) -> torch.Tensor | None:
    return None if learner.replay is None else learner.replay.take_new()


def _offer(wish: str) -> tuple[str | None, bool]:
    """The GPU that this actor would learn on, and whether it has NCCL."""
    return gpu_identity(learner_device(wish)), torch.distributed.is_nccl_available()


class _Learner:
    """The actor's side."""

    def __init__(self, recipe: Recipe, state: dict[str, Any], threads: int, device: str) -> None:
        self._recipe, self._threads, self._device = recipe, threads, torch.device(device)
        self.learner = recipe.build(self._device)
        self.learner.load_state_dict(state)
        self._rendezvous: Rendezvous | None = None

    def refill(self, rows: Parcel, learners: int) -> None:
        assert self.learner.replay is not None
        self.learner.replay.capacity = max(1, self.learner.replay.capacity // learners)
        self.learner.replay.refill(rows.content)

    def listen(self, address: str) -> int:
        self._rendezvous = Rendezvous(address)
        return self._rendezvous.store.port

    def join(self, rank: int, nodes: list[str], port: int, library: str, seconds: float) -> None:
        self.learner.peers = join_peers(rank, nodes, self._rendezvous or port, library, seconds)

    def update(
        self, iteration: int, lagged: bool, share: list[int], stored: list[Stored], seconds: float, *local: Rollout
    ) -> tuple[dict[str, float], str, Parcel]:
        """The metrics, a hash of the policy, the new rows of replay, and from the first learner its whole state."""
        learner, by_key = self.learner, fetch(stored, seconds)
        by_key |= zip(sorted(set(share) - by_key.keys()), local, strict=True)
        rollouts = [by_key[key] for key in share]
        with torch_threads(self._threads):
            metrics = self._recipe.update(learner, self._device, rollouts, iteration, lagged)
        digest = weights_sha256(host_weights(learner.policy))
        state = learner.state_dict() if learner.peers.rank == 0 else None
        return metrics, digest, Parcel({"state": state, "rows": _new_rows(learner)})
