"""The rounds of a training run."""

import time
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from mjfleet.env.cfg import EnvCfg
from mjfleet.env.interface import difference
from mjfleet.env.task import Task
from mjfleet.errors import ConfigError, require
from mjfleet.fleet.cfg import TrainingCfg
from mjfleet.fleet.dealer import Dealer
from mjfleet.fleet.fleet import Fleet, checked_ids
from mjfleet.fleet.ledger import Ledger
from mjfleet.fleet.machine import torch_threads, usable_cores
from mjfleet.fleet.shard import Moves, Plan, Shard, join_episodes
from mjfleet.fleet.statistics import Statistics
from mjfleet.learn.checkpoint import Checkpoint
from mjfleet.learn.networks import host_weights
from mjfleet.learn.ppo import Ppo
from mjfleet.learn.rollout import Rollout
from mjfleet.sim.backend import Snapshot
from mjfleet.sim.registry import backend_class

_MAX_LEARNER_THREADS = 4  # for each network; their matrices are too small for more


class Driver:
    """Holds all of a run's state between rounds. Making one refuses a bad config, and starts nothing."""

    def __init__(self, task: EnvCfg, cfg: TrainingCfg) -> None:
        self.cfg = cfg
        self.task = Task(task, cfg.fleet.num_envs, cfg.seed)
        self.dealer = Dealer(self.task)
        self.ledger = Ledger(self.task)
        self.fleet = Fleet(self.task, cfg.fleet, cfg.backend)
        groups = self.task.probe.observations.groups
        sizes = groups["actor"].size, groups.get("critic", groups["actor"]).size, self.task.probe.actions.size
        self.learner = Ppo(cfg.algo, *sizes, cfg.seed)
        self.statistics = Statistics(self.task)
        self._parts: dict[str, Any] = {"dealer": self.dealer, "ledger": self.ledger, "schedule": self.task.schedule}
        self.iteration = self.env_steps = 0
        self.elapsed = 0.0
        self.snapshots: list[Snapshot] = []
        self._to_reset = np.ones(self.task.num_envs, dtype=bool)

    def start(self) -> None:
        """Call once the fleet is entered."""
        self.fleet.each(Shard.restore, self.snapshots)

    def force_reset(self, world_ids: Sequence[int] | np.ndarray) -> None:
        """Truncate these worlds' episodes before the next round."""
        self._to_reset[checked_ids(world_ids, self.task.num_envs)] = True

    def plan(self) -> Plan:
        """What the next round asks of the shards."""
        algo, task, moves = self.cfg.algo, self.task, None
        if len(moved := np.flatnonzero(self.dealer.moved)):
            pooled = any(backend_class(seat.backend.name).capabilities.model_per_world for seat in self.fleet.seats)
            moves = Moves(moved, task.variants[moved], task.compiled(task.variants[moved]) if pooled else {})
        reset, ranges = np.flatnonzero(self._to_reset), task.schedule.ranges
        weights = host_weights(self.learner.policy)
        return Plan(self.iteration, algo.actor, weights, algo.steps, ranges, task.curriculum.settings, reset, moves)

    def iterate(self) -> dict[str, float]:
        """Collect a round, learn from it, and return its metrics."""
        started, algo, curriculum = time.perf_counter(), self.cfg.algo, self.task.curriculum
        plan = self.plan()
        fragments = self.fleet.each(Shard.collect, plan)
        collected = time.perf_counter()
        # The actors are idle now, so the policy and the critic may each have half of their cores.
        with torch_threads(min(max(1, usable_cores() // 2), _MAX_LEARNER_THREADS)):
            learning = self.learner.update(Rollout.join([fragment.rollout for fragment in fragments]))

        self.snapshots = [fragment.snapshot for fragment in fragments]
        self.dealer.moved[:] = self._to_reset[:] = False
        self.ledger.record(plan.ranges, self.snapshots)
        self.iteration += 1
        self.env_steps += (steps := algo.steps * self.task.num_envs)
        episodes = join_episodes([fragment.episodes for fragment in fragments])
        metrics = {"iteration": self.iteration, "env_steps": self.env_steps} | self.statistics.summarize(
            fragments, episodes
        )
        metrics |= learning | {f"curriculum/{name}": value for name, value in curriculum.settings.items()}
        for name, (low, high) in plan.ranges.items():
            metrics |= {f"randomization/{name}/low": low, f"randomization/{name}/high": high}
        curriculum.advance(metrics)
        self.task.schedule.advance(self.iteration, episodes)
        self.dealer.advance(self.iteration, episodes)
        seconds = time.perf_counter() - started
        self.elapsed += seconds
        return metrics | {
            "time/elapsed": self.elapsed,
            "time/collect": collected - started,
            "time/learn": seconds - (collected - started),
            "fleet/steps_per_s": steps / seconds,
        }

    def checkpoint(self, config: dict[str, Any] | None) -> Checkpoint:
        state = {
            "env_steps": self.env_steps,
            "elapsed": self.elapsed,
            "settings": self.task.curriculum.settings,
            "to_reset": torch.tensor(self._to_reset),
            **{name: part.state_dict() for name, part in self._parts.items()},
            "recent_episodes": self.statistics.recent,
        }
        network, learner = asdict(self.cfg.algo.actor), self.learner.state_dict()
        return Checkpoint(self.iteration, config, self.task.interface, network, learner, state, self.snapshots)

    def resume(self, checkpoint: Checkpoint) -> None:
        if changed := difference(checkpoint.interface, self.task.interface):
            raise ConfigError(f"the checkpoint and the task differ: {changed}")
        worlds = sum(len(snapshot["world_ids"]) for snapshot in checkpoint.worlds)
        require(
            worlds in (0, self.task.num_envs),
            f"the run has {worlds} worlds: resume it with fleet.num_envs={worlds}",
        )
        self.learner.load_state_dict(checkpoint.learner)
        self.iteration, self.snapshots, state = checkpoint.iteration, checkpoint.worlds, checkpoint.driver
        self.env_steps, self.elapsed = state["env_steps"], state["elapsed"]
        self.task.curriculum.settings, self.statistics.recent = state["settings"], state["recent_episodes"]
        self._to_reset = state["to_reset"].numpy()
        for name, part in self._parts.items():
            part.load_state_dict(state[name])
        self.fleet.draw_up()
