"""The rounds of a training run."""

import logging
import math
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mjfleet.config import plain
from mjfleet.env.cfg import EnvCfg
from mjfleet.env.interface import Interface, difference
from mjfleet.env.released import task_for
from mjfleet.errors import ConfigError, require
from mjfleet.fleet.balance import Balancer
from mjfleet.fleet.cfg import TrainingCfg
from mjfleet.fleet.dealer import Dealer
from mjfleet.fleet.fleet import Fleet, checked_ids
from mjfleet.fleet.footprint import require_room_to_plan
from mjfleet.fleet.learners import Experience, Learners, RemoteLearners
from mjfleet.fleet.ledger import Ledger
from mjfleet.fleet.shard import Fragment, Moves, Plan, Shard, join_episodes
from mjfleet.fleet.statistics import Statistics
from mjfleet.learn.checkpoint import Checkpoint
from mjfleet.learn.networks import host_weights
from mjfleet.learn.rollout import Rollout
from mjfleet.sim.registry import backend_class

log = logging.getLogger(__name__)


class Driver:
    """Holds all of a run's state between rounds. Making one refuses a bad config, and starts nothing."""

    def __init__(self, task: EnvCfg, cfg: TrainingCfg, stored: Interface | None = None) -> None:
        """`stored` is the interface of the checkpoint that will be resumed, if any."""
        self.cfg = cfg
        require_room_to_plan(cfg.fleet.num_envs)
        self.task = task_for(stored, task, cfg.fleet.num_envs, cfg.seed)
        if stored is None:
            self.task.require_effective()
        for overlap in self.task.overlaps():
            log.warning("%s", overlap.advice())
        self.fleet = Fleet(self.task, cfg.fleet, cfg.backend, cfg.algo.device, cfg.algo.steps)
        self.fleet.snapshots = []
        groups = self.task.probe.observations.groups
        sizes = groups["actor"].size, groups.get("critic", groups["actor"]).size, self.task.probe.actions.size
        self._learners = (RemoteLearners if self.fleet.learner_seats else Learners)(
            cfg.algo, sizes, cfg.seed, self.fleet
        )
        self.learner = self._learners.ppo
        self.dealer, self.ledger, self.statistics = Dealer(self.task), Ledger(self.task), Statistics(self.task)
        self._not_yet = dict.fromkeys(self.statistics.names(), math.nan)
        self.task.curriculum.check(self._not_yet)
        self.iteration = self.env_steps = 0
        self.elapsed = 0.0
        self._parts: dict[str, Any] = {"dealer": self.dealer, "ledger": self.ledger, "schedule": self.task.schedule}
        self._balancer = Balancer(self.fleet)
        self._to_reset = np.ones(self.task.num_envs, dtype=bool)
        self._unlearned: Experience = []  # with overlap: the last round's

    def force_reset(self, world_ids: Sequence[int] | np.ndarray) -> None:
        """Truncate these worlds' episodes before the next round."""
        self._to_reset[checked_ids(world_ids, self.task.num_envs)] = True

    def plan(self) -> Plan:
        """What the next round asks of the shards."""
        algo, task, moves = self.cfg.algo, self.task, None
        if len(moved := np.flatnonzero(self.dealer.moved)):
            pooled = any(backend_class(seat.backend.name).capabilities.model_per_world for seat in self.fleet.seats)
            moves = Moves(moved, task.variants[moved], task.compiled(task.variants[moved]) if pooled else {})
        return Plan(
            self.iteration,
            algo.actor,
            host_weights(self.learner.policy),
            algo.steps,
            task.schedule.ranges,
            task.curriculum.settings,
            np.flatnonzero(self._to_reset),
            moves,
            keep_rollout=self._learners.remote,
        )

    def iterate(self) -> dict[str, float]:
        """Collect a round, learn, and return the metrics. If it fails, the state is as before."""
        started, plan, before = time.perf_counter(), self.plan(), self.learner.state_dict()
        try:
            fragments, learning = self._overlapped(plan) if self.cfg.fleet.overlap else self._in_turn(plan)
        except Exception:
            self.learner.load_state_dict(before)
            raise
        self.fleet.snapshots = [fragment.snapshot for fragment in fragments]
        self.ledger.record(plan.ranges, self.fleet.snapshots)
        self.dealer.moved[:] = self._to_reset[:] = False
        self.iteration += 1
        self.env_steps += (steps := plan.steps * self.task.num_envs)

        episodes = join_episodes([fragment.episodes for fragment in fragments])
        metrics: dict[str, float] = {"iteration": self.iteration, "env_steps": self.env_steps}
        metrics |= self.statistics.summarize(fragments, episodes) | learning
        metrics |= {f"curriculum/{name}": value for name, value in plan.settings.items()}
        for name, (low, high) in plan.ranges.items():
            metrics |= {f"randomization/{name}/low": low, f"randomization/{name}/high": high}
        metrics |= self._balancer.observe(fragments)
        self.task.curriculum.advance(self._not_yet | metrics)
        self.task.schedule.advance(self.iteration, episodes)
        self.dealer.advance(self.iteration, episodes)
        seconds = time.perf_counter() - started
        self.elapsed += seconds
        return metrics | {
            "time/elapsed": self.elapsed,
            "time/iteration": seconds,
            "fleet/steps_per_s": steps / seconds,
            "fleet/actor_restarts": self.fleet.crew.restarts,
        }

    def checkpoint(self, config: dict[str, Any] | None) -> Checkpoint:
        state = {
            "fixed": self._fixed(),
            "env_steps": self.env_steps,
            "elapsed": self.elapsed,
            "actor_restarts": self.fleet.crew.restarts,
            "settings": self.task.curriculum.settings,
            "ranges": self.task.schedule.ranges,
            "to_reset": torch.tensor(self._to_reset),
            "recent_episodes": self.statistics.recent,
            "unlearned": [vars(rollout) for rollout in self._learners.fetch(self._unlearned)],
            **{name: part.state_dict() for name, part in self._parts.items()},
        }
        network, learner = plain(self.cfg.algo.actor), self.learner.state_dict()
        return Checkpoint(
            self.iteration, config, self.task.interface, network, learner, state, self.fleet.snapshots or []
        )

    def resume(self, checkpoint: Checkpoint) -> None:
        state = checkpoint.driver
        if changed := difference(checkpoint.interface, self.task.interface):
            raise ConfigError(f"the checkpoint and the task differ: {changed}")
        before, now = state["fixed"], self._fixed()
        for key in before | now:
            old, new = before.get(key), now.get(key)
            require(old == new, f"a resume cannot change {key}, from {old} to {new}")
        self.learner.load_state_dict(checkpoint.learner)
        self.iteration, self.env_steps, self.elapsed = checkpoint.iteration, state["env_steps"], state["elapsed"]
        self.fleet.snapshots, self.fleet.crew.restarts = checkpoint.worlds, state["actor_restarts"]
        self.task.curriculum.settings, self.statistics.recent = state["settings"], state["recent_episodes"]
        self._to_reset = state["to_reset"].numpy()
        self._unlearned = [Rollout(**rollout) for rollout in state["unlearned"] if self.cfg.fleet.overlap]
        for name, part in self._parts.items():
            part.load_state_dict(state[name])

    def _in_turn(self, plan: Plan) -> tuple[list[Fragment], dict[str, float]]:
        strikes = Counter[Any]()
        while True:
            fragments = self.fleet.each(Shard.collect, plan)
            if learning := self._learn(self._learners.experience(fragments), strikes):
                return fragments, learning
            self.fleet.rewind()

    def _overlapped(self, plan: Plan) -> tuple[list[Fragment], dict[str, float]]:
        """Learn from the last round while this one is collected."""
        learning, strikes = dict[str, float](), Counter[Any]()

        def learn() -> None:
            while self._unlearned and not learning:
                learning.update(self._learn(self._unlearned, strikes))
                if not learning:
                    self._unlearned = self._learners.fetch(self._unlearned)

        fragments = self.fleet.each(Shard.collect, plan, meanwhile=learn)
        self._unlearned = self._learners.experience(fragments)
        return fragments, learning

    def _learn(self, experience: Experience, strikes: Counter[Any]) -> dict[str, float]:
        started = time.perf_counter()
        learning = self._learners.update(experience, strikes)
        return learning | {"time/learn": time.perf_counter() - started} if learning else {}

    def _fixed(self) -> dict[str, Any]:
        """Settings that the stored state stands on, or would silently overrule."""
        task, algo = self.task, self.cfg.algo
        memory = task.probe.memory.snapshot()
        return plain(
            {
                "seed": self.cfg.seed,
                "fleet.num_envs": task.num_envs,
                **{f"algo.{name}": getattr(algo, name) for name in ("actor", "critic", "init_std", "learning_rate")},
                "randomization": task.cfg.ranges,
                "the randomization terms": list(task.cfg.randomization),
                "the curricula": list(task.curriculum.settings),
                "the variants": {
                    name: dict(zip(entity.sources, entity.weights.tolist(), strict=True))
                    for name, entity in task.scene.axes.items()
                },
                "the names of terminations and metrics": [*task.cfg.terminations, *task.cfg.metrics],
                "the size of the model": [getattr(task.probe.scene.model, size) for size in ("nq", "nbody", "ngeom")],
                **({"scene.terrain": task.cfg.scene.rough} if task.cfg.scene.rough else {}),
                "the sensors that terms read": [reading.name for reading in task.probe.scene.readings.wanted],
                "the terms' memory": {name: rows.shape[1:] for name, rows in memory.items() if not _renewed(name)},
            }
        )


def _renewed(memory: str) -> bool:
    """Whether every step makes this memory anew, so that a snapshot may lack it."""
    return memory.endswith("/touched")
