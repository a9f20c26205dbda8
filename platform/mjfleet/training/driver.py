"""The rounds of a training run. The driver knows no algorithm by name."""

import copy
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from mjfleet.env.adaptation import Adaptation, Round
from mjfleet.env.cfg import EnvCfg
from mjfleet.env.randomization.effects import masked_frictions
from mjfleet.env.released import task_for
from mjfleet.fleet.fleet import Fleet, Reply, checked_ids
from mjfleet.fleet.host import Request
from mjfleet.fleet.planning.footprint import require_room_to_plan
from mjfleet.fleet.snapshots import Snapshotter
from mjfleet.fleet.store import Lost
from mjfleet.learn.nn.networks import host_weights
from mjfleet.learn.policy import Spaces, StoredPolicy, describe_policy
from mjfleet.learn.rollout import Rollout
from mjfleet.sim.registry import backend_class
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.training.balance import Balancer
from mjfleet.training.cfg import TrainingCfg
from mjfleet.training.divergences import Divergences
from mjfleet.training.draws import DrawHistory
from mjfleet.training.learners import Experience, Learners, Recipe, RemoteLearners
from mjfleet.training.lookup import TaskLookup
from mjfleet.training.replay_log import ReplayLog
from mjfleet.training.resuming import fixed_settings, require_resumable
from mjfleet.training.rounds import Plan, TrainingShard
from mjfleet.training.statistics import Statistics
from mjfleet.training.summary import Summary, as_episodes
from mjfleet.training.variant_shares import VariantShares

log = logging.getLogger(__name__)


class Driver:
    """Holds all of a run's state between rounds. Making one refuses a bad config, and starts nothing."""

    def __init__(self, task: EnvCfg, cfg: TrainingCfg, stored: Checkpoint | None = None) -> None:
        """`stored` is the checkpoint that will be resumed, if any."""
        self.cfg = cfg
        require_room_to_plan(cfg.fleet.num_envs)
        interface, motion = (stored.interface, stored.stored_motion()) if stored else (None, None)
        self.task = task_for(interface, task, cfg.fleet.num_envs, cfg.seed, motion)
        if stored is None:
            self.task.require_effective()
        for warning in [*(overlap.advice() for overlap in self.task.overlaps()), *masked_frictions(self.task)]:
            log.warning("%s", warning)
        spaces = Spaces.of(self.task.interface)
        cfg.algo.check(spaces, self.task.num_envs)
        algo = cfg.algo.prepared(TaskLookup(self.task))
        self._recipe = Recipe(algo, spaces, cfg.seed)
        self.fleet = Fleet(self.task, cfg.fleet, cfg.backend, algo.device, algo.steps, algo.replay_bytes(spaces))
        self._learners = (RemoteLearners if self.fleet.learner_actors else Learners)(self._recipe, self.fleet)
        self.learner = self._learners.learner
        self.fleet.shard_factory = partial(TrainingShard, algo, self.policy())
        self.fleet.before_stop = self._take_state
        self.snapshots = Snapshotter(self.fleet)
        pooled = any(backend_class(actor.backend.name).capabilities.model_per_world for actor in self.fleet.actors)
        self.variants, self.draws = VariantShares(self.task, pooled), DrawHistory(self.task, self._episode_numbers)
        built_in = {"curricula": self.task.curriculum, "ranges": self.task.schedule, "variants": self.variants}
        self.adaptations: dict[str, Adaptation] = {**built_in, **self.task.probe.adaptations.joined}
        self.statistics, self.divergences = Statistics(self.task), Divergences(self.task)
        self._not_yet = dict.fromkeys(self.statistics.names(), math.nan)
        self.task.curriculum.check(self._not_yet)
        self.iteration = self.env_steps = 0
        self.elapsed = 0.0
        self._balancer = Balancer(self.fleet, self.snapshots)
        self._to_reset = np.ones(self.task.num_envs, dtype=bool)
        self._unlearned: Experience | None = None  # with overlap: the last round's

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
        adaptations = self.adaptations.items()
        return Plan(
            self.iteration,
            host_weights(self.learner.policy),
            self.cfg.algo.steps,
            # Copies, since the round may be run again later. Moves are new each time, and hold whole models.
            {name: item.value if item is self.variants else copy.deepcopy(item.value) for name, item in adaptations},
            np.flatnonzero(self._to_reset | self.variants.moved),
            all_episodes=any(item.reads_episodes for _, item in adaptations),
            known_causes=self.divergences.known,
            compiled=self.cfg.compiles_in(self.iteration),
        )

    def iterate(self) -> dict[str, float]:
        """Collect a round, learn, and return the metrics. If it fails, the state is as before."""
        self._follow_cluster()
        started, plan, before = time.perf_counter(), self.plan(), self._learners.state()
        self.snapshots.before_round()
        self.draws.before_round(plan.adapted["ranges"])
        try:
            reply, learning = self._overlapped(plan) if self.cfg.fleet.overlap else self._in_turn(plan)
        except Exception:
            self._learners.restore(*before)
            self.fleet.rewind()
            raise
        self.snapshots.history.add_round(reply.request)
        self._to_reset[:] = False
        self.iteration += 1
        self.env_steps += (steps := plan.steps * self.task.num_envs)

        summary: Summary = reply.answer
        episodes = as_episodes(summary.episodes.columns()) if plan.all_episodes else {}
        metrics: dict[str, float] = {"iteration": self.iteration, "env_steps": self.env_steps}
        metrics |= self.statistics.summarize(summary, self.fleet.shards) | learning
        metrics |= self.divergences.observe(summary)
        for adaptation in self.adaptations.values():
            metrics |= {name: float(value) for name, value in adaptation.metrics().items()}
        metrics |= self._balancer.observe(summary)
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
        self._take_state()
        return self.start_checkpoint(config)()

    def start_checkpoint(self, config: dict[str, Any] | None) -> Callable[[], Checkpoint]:
        """Fix the present state. Another thread may then gather it from the cluster, while rounds go on."""
        checkpoint, snapshots, unlearned = self.without_worlds(config), self.snapshots.take(), self._unlearned
        seconds, replay = self.fleet.workers.timeout(), self._learners.replay.rounds

        def gather() -> Checkpoint:
            rollouts = [vars(rollout) for rollout in unlearned.rollouts(seconds)] if unlearned else []
            state = checkpoint.driver | {"unlearned": rollouts, "replay": list(replay)}
            return replace(checkpoint, driver=state, worlds=snapshots.gather(seconds), replay=replay)

        return gather

    def without_worlds(self, config: dict[str, Any] | None) -> Checkpoint:
        """A checkpoint that can be evaluated, but not resumed."""
        of_terms = {
            name: torch.as_tensor(item.value).clone() for name, item in self.task.probe.adaptations.joined.items()
        }
        state = {
            "fixed": self._fixed_settings(),
            "env_steps": self.env_steps,
            "elapsed": self.elapsed,
            "actor_restarts": self.fleet.workers.restarts,
            "in_force": {name: self.adaptations[name].value for name in ("curricula", "ranges")} | of_terms,
            "adaptations": {name: item.state_dict() for name, item in self.adaptations.items()},
            "draws": self.draws.state_dict(),
            "to_reset": torch.tensor(self._to_reset),
            "recent_episodes": self.statistics.recent,
            "unlearned": [],
            "replay": [],
        }
        policy, learner = describe_policy(self.learner.policy), self.learner.state_dict()
        interface, motion = self.task.interface, self.task.motion.stored() if self.task.motion else None
        return Checkpoint(self.iteration, config, interface, policy, learner, copy.deepcopy(state), [], motion=motion)

    def resume(self, checkpoint: Checkpoint) -> None:
        state, fixed = checkpoint.driver, self._fixed_settings()
        require_resumable(checkpoint, self.task.interface, fixed, describe_policy(self.learner.policy))
        self._learners.restore(checkpoint.learner, ReplayLog(checkpoint.replay))
        self.iteration, self.env_steps, self.elapsed = checkpoint.iteration, state["env_steps"], state["elapsed"]
        self.fleet.workers.restarts = state["actor_restarts"]
        self.statistics.recent, self._to_reset = state["recent_episodes"], state["to_reset"].numpy()
        rollouts = [Rollout(**rollout) for rollout in state["unlearned"] if self.cfg.fleet.overlap]
        self._unlearned = self._learners.held(rollouts) if rollouts else None
        self.draws.load_state_dict(state["draws"])
        for name, adaptation in self.adaptations.items():
            adaptation.load_state_dict(state["adaptations"][name])
        self.snapshots.start_from(checkpoint.worlds)

    def _fixed_settings(self) -> dict[str, Any]:
        return fixed_settings(self.cfg, self._recipe.algorithm, self.task, list(self.adaptations))

    def _episode_numbers(self) -> np.ndarray:
        return self.fleet.ask(Request(TrainingShard.episode_numbers, merge=np.concatenate)).answer

    def _take_state(self) -> None:
        """Bring to the driver what only the cluster has."""
        self._take_unlearned()
        self.draws.record()
        self.snapshots.gather()

    def _take_unlearned(self) -> None:
        if self._unlearned:
            try:
                rollouts = self._unlearned.rollouts(self.fleet.workers.timeout())
            except Lost:
                self.snapshots.rewind_into_last_round()
                rollouts = self.fleet.each(TrainingShard.rollout_on_host)
            self._unlearned = self._learners.held(rollouts)

    def _follow_cluster(self) -> None:
        """Leave the nodes that are about to go, and use the ones that have come."""
        if leaving := self.fleet.leaving():
            self._take_unlearned()  # they may be held there
            self.snapshots.take(leaving)
            self.fleet.workers.retire(leaving)
        if self.fleet.returning():
            self.snapshots.take()  # so that no round is run again
            self.fleet.grow_back()
        self._learners.grow_back()

    def _collect(self, plan: Plan, meanwhile: Callable[[], None] | None = None) -> Reply:
        return self.fleet.ask(plan.request(), readers=self._learners.readers(), meanwhile=meanwhile)

    def _in_turn(self, plan: Plan) -> tuple[Reply, dict[str, float]]:
        attempts = Counter[Any]()
        while True:
            reply = self._collect(plan)
            if reply.answer.ruined:
                return reply, {}
            if learning := self._learn(self._learners.experience(reply), attempts):
                return reply, learning
            self.fleet.rewind()

    def _overlapped(self, plan: Plan) -> tuple[Reply, dict[str, float]]:
        """Learn from the last round while this one is collected."""
        learning, attempts = dict[str, float](), Counter[Any]()

        def learn() -> None:
            if self._unlearned:
                learning.update(self._learn(self._unlearned, attempts))

        while True:
            reply = self._collect(plan, meanwhile=learn)
            if learning or not self._unlearned:
                self._unlearned = None if reply.answer.ruined else self._learners.experience(reply)
                return reply, learning
            self.fleet.rewind()
            self._take_unlearned()

    def _learn(self, experience: Experience, attempts: Counter[Any]) -> dict[str, float]:
        """Empty if learners or samples were lost on the way."""
        started = time.perf_counter()
        learning = self._learners.update(experience, self.iteration, attempts)
        return {} if learning is None else learning | {"time/learn": time.perf_counter() - started}
