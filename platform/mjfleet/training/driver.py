"""The rounds of a training run. The driver knows no algorithm by name."""

import logging
import math
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from mjfleet.env.adaptation import Adaptation, Round
from mjfleet.env.cfg import EnvCfg
from mjfleet.env.env import join_episodes
from mjfleet.env.interface import Interface
from mjfleet.env.randomization.effects import masked_frictions
from mjfleet.env.released import task_for
from mjfleet.fleet.fleet import Fleet, checked_ids
from mjfleet.fleet.footprint import require_room_to_plan
from mjfleet.learn.networks import host_weights
from mjfleet.learn.policy import Spaces, StoredPolicy, describe_policy
from mjfleet.learn.rollout import Rollout
from mjfleet.sim.registry import backend_class
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.training.balance import Balancer
from mjfleet.training.cfg import TrainingCfg
from mjfleet.training.divergences import Divergences
from mjfleet.training.draws import DrawHistory
from mjfleet.training.learners import Experience, Learners, Recipe, RemoteLearners
from mjfleet.training.resuming import fixed_settings, require_resumable
from mjfleet.training.rounds import Fragment, Plan, TrainingShard
from mjfleet.training.statistics import Statistics
from mjfleet.training.variant_shares import VariantShares

log = logging.getLogger(__name__)


class Driver:
    """Holds all of a run's state between rounds. Making one refuses a bad config, and starts nothing."""

    def __init__(self, task: EnvCfg, cfg: TrainingCfg, stored: Interface | None = None) -> None:
        """`stored` is the interface of the checkpoint that will be resumed, if any."""
        self.cfg, algo = cfg, cfg.algo
        require_room_to_plan(cfg.fleet.num_envs)
        self.task = task_for(stored, task, cfg.fleet.num_envs, cfg.seed)
        if stored is None:
            self.task.require_effective()
        for warning in [*(overlap.advice() for overlap in self.task.overlaps()), *masked_frictions(self.task)]:
            log.warning("%s", warning)
        self._recipe = Recipe(algo, Spaces.of(self.task.interface), cfg.seed)
        algo.check(self._recipe.spaces, self.task.num_envs)
        self.fleet = Fleet(self.task, cfg.fleet, cfg.backend, algo.device, algo.steps)
        self._learners = (RemoteLearners if self.fleet.learner_actors else Learners)(self._recipe, self.fleet)
        self.learner = self._learners.learner
        self.fleet.snapshots, self.fleet.shard_factory = [], partial(TrainingShard, algo, self.policy())
        pooled = any(backend_class(actor.backend.name).capabilities.model_per_world for actor in self.fleet.actors)
        self.variants, self.draws = VariantShares(self.task, pooled), DrawHistory(self.task)
        built_in = {"curricula": self.task.curriculum, "ranges": self.task.schedule, "variants": self.variants}
        self.adaptations: dict[str, Adaptation] = {**built_in, **self.task.probe.adaptations.joined}
        self.statistics, self.divergences = Statistics(self.task), Divergences(self.task)
        self._not_yet = dict.fromkeys(self.statistics.names(), math.nan)
        self.task.curriculum.check(self._not_yet)
        self.iteration = self.env_steps = 0
        self.elapsed = 0.0
        self._balancer = Balancer(self.fleet)
        self._to_reset = np.ones(self.task.num_envs, dtype=bool)
        self._unlearned: Experience = []  # with overlap: the last round's

    @property
    def dealer(self) -> VariantShares:
        """The released name of `variants`."""
        return self.variants

    @property
    def ledger(self) -> DrawHistory:
        """The released name of `draws`."""
        return self.draws

    @property
    def last_iteration(self) -> int:
        """The one that ends the run."""
        if (budget := self.cfg.train.env_steps) is None:
            return self.cfg.train.iterations
        return self.iteration + max(
            0, math.ceil((budget - self.env_steps) / (self.cfg.algo.steps * self.task.num_envs))
        )

    def policy(self) -> StoredPolicy:
        """A copy of the present one."""
        policy = self.learner.policy
        return StoredPolicy(type(policy), policy.settings(), self._recipe.spaces, host_weights(policy))

    def force_reset(self, world_ids: Sequence[int] | np.ndarray) -> None:
        """Truncate these worlds' episodes before the next round."""
        self._to_reset[checked_ids(world_ids, self.task.num_envs)] = True

    def plan(self) -> Plan:
        """What the next round asks of the shards."""
        return Plan(
            self.iteration,
            host_weights(self.learner.policy),
            self.cfg.algo.steps,
            {name: item.value for name, item in self.adaptations.items()},
            np.flatnonzero(self._to_reset | self.variants.moved),
            keep_rollout=self._learners.remote,
            known_causes=self.divergences.known,
        )

    def iterate(self) -> dict[str, float]:
        """Collect a round, learn, and return the metrics. If it fails, the state is as before."""
        self._follow_cluster()
        started, plan, before = time.perf_counter(), self.plan(), self.learner.state_dict()
        try:
            fragments, learning = self._overlapped(plan) if self.cfg.fleet.overlap else self._in_turn(plan)
        except Exception:
            self.learner.load_state_dict(before)
            raise
        self.fleet.snapshots = [fragment.snapshot for fragment in fragments]
        self.draws.record(plan.adapted["ranges"], self.fleet.snapshots)
        self._to_reset[:] = False
        self.iteration += 1
        self.env_steps += (steps := plan.steps * self.task.num_envs)

        episodes = join_episodes([fragment.episodes for fragment in fragments])
        metrics: dict[str, float] = {"iteration": self.iteration, "env_steps": self.env_steps}
        metrics |= self.statistics.summarize(fragments, episodes) | learning
        metrics |= self.divergences.observe(fragments, episodes)
        for adaptation in self.adaptations.values():
            metrics |= {name: float(value) for name, value in adaptation.metrics().items()}
        metrics |= self._balancer.observe(fragments)
        for adaptation in self.adaptations.values():
            adaptation.advance(Round(self.iteration, episodes, self._not_yet | metrics))
        seconds = time.perf_counter() - started
        self.elapsed += seconds
        return metrics | {
            "time/elapsed": self.elapsed,
            "time/iteration": seconds,
            "fleet/steps_per_s": steps / seconds,
            "fleet/actor_restarts": self.fleet.workers.restarts,
        }

    def checkpoint(self, config: dict[str, Any] | None) -> Checkpoint:
        of_terms = {
            name: torch.as_tensor(item.value).clone() for name, item in self.task.probe.adaptations.joined.items()
        }
        state = {
            "fixed": fixed_settings(self.cfg, self.task, list(self.adaptations)),
            "env_steps": self.env_steps,
            "elapsed": self.elapsed,
            "actor_restarts": self.fleet.workers.restarts,
            "in_force": {name: self.adaptations[name].value for name in ("curricula", "ranges")} | of_terms,
            "adaptations": {name: item.state_dict() for name, item in self.adaptations.items()},
            "draws": self.draws.state_dict(),
            "to_reset": torch.tensor(self._to_reset),
            "recent_episodes": self.statistics.recent,
            "unlearned": [vars(rollout) for rollout in self._learners.fetch(self._unlearned)],
        }
        policy, learner = describe_policy(self.learner.policy), self.learner.state_dict()
        return Checkpoint(
            self.iteration, config, self.task.interface, policy, learner, state, self.fleet.snapshots or []
        )

    def resume(self, checkpoint: Checkpoint) -> None:
        state, fixed = checkpoint.driver, fixed_settings(self.cfg, self.task, list(self.adaptations))
        require_resumable(checkpoint, self.task.interface, fixed, describe_policy(self.learner.policy))
        self.learner.load_state_dict(checkpoint.learner)
        self.iteration, self.env_steps, self.elapsed = checkpoint.iteration, state["env_steps"], state["elapsed"]
        self.fleet.snapshots, self.fleet.workers.restarts = checkpoint.worlds, state["actor_restarts"]
        self.statistics.recent, self._to_reset = state["recent_episodes"], state["to_reset"].numpy()
        self._unlearned = [Rollout(**rollout) for rollout in state["unlearned"] if self.cfg.fleet.overlap]
        self.draws.load_state_dict(state["draws"])
        for name, adaptation in self.adaptations.items():
            adaptation.load_state_dict(state["adaptations"][name])

    def _follow_cluster(self) -> None:
        """Leave the nodes that are about to go, and use the ones that have come."""
        if leaving := self.fleet.leaving():
            self._unlearned = self._learners.fetch(self._unlearned)  # they may be held there
            self.fleet.workers.retire(leaving)
        self.fleet.grow_back()
        self._learners.grow_back()

    def _in_turn(self, plan: Plan) -> tuple[list[Fragment], dict[str, float]]:
        attempts = Counter[Any]()
        while True:
            fragments = self.fleet.each(TrainingShard.collect, plan)
            if _ruined(fragments):
                return fragments, {}
            if learning := self._learn(self._learners.experience(fragments), attempts):
                return fragments, learning
            self.fleet.rewind()

    def _overlapped(self, plan: Plan) -> tuple[list[Fragment], dict[str, float]]:
        """Learn from the last round while this one is collected."""
        learning, attempts = dict[str, float](), Counter[Any]()

        def learn() -> None:
            while self._unlearned and not learning:
                learning.update(self._learn(self._unlearned, attempts))
                if not learning:
                    self._unlearned = self._learners.fetch(self._unlearned)

        fragments = self.fleet.each(TrainingShard.collect, plan, meanwhile=learn)
        self._unlearned = [] if _ruined(fragments) else self._learners.experience(fragments)
        return fragments, learning

    def _learn(self, experience: Experience, attempts: Counter[Any]) -> dict[str, float]:
        """Empty if learners were lost on the way."""
        started = time.perf_counter()
        learning = self._learners.update(experience, self.iteration, attempts)
        return {} if learning is None else learning | {"time/learn": time.perf_counter() - started}


def _ruined(fragments: Sequence[Fragment]) -> bool:
    """Whether so many of a round's steps diverged that it is not learned from."""
    return 2 * sum(fragment.diverged for fragment in fragments) > sum(fragment.steps for fragment in fragments)
