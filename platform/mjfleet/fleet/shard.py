"""One env and a copy of the policy. A round is a pure function of the shard's snapshot and the plan."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import mujoco
import numpy as np
import torch

from mjfleet.env.env import Blueprint, Env, Episodes
from mjfleet.env.random import Random
from mjfleet.env.randomization.cfg import Ranges
from mjfleet.fleet.wire import Message
from mjfleet.learn.networks import NetworkCfg, Policy, Weights, log_prob
from mjfleet.learn.rollout import Rollout
from mjfleet.sim.backend import Snapshot
from mjfleet.sim.models import Combination


@dataclass
class Moves:
    """Worlds that get other variants, and so a new episode."""

    world_ids: np.ndarray
    variants: np.ndarray
    compiled: dict[Combination, mujoco.MjModel]


@dataclass
class Plan(Message):
    """What the driver asks of every shard in a round."""

    version: int
    """How many rounds came before."""
    network: NetworkCfg
    weights: Weights
    steps: int
    ranges: Ranges
    settings: dict[str, float] = field(default_factory=dict)
    """The curricula's values."""
    reset: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    """Global ids of worlds that start a new episode before the first step."""
    moves: Moves | None = None
    keep_rollout: bool = False
    """Hold the samples for a learner to fetch, so that they do not pass through the driver."""


@dataclass
class Fragment(Message):
    """What a shard sends back, all on the host."""

    backend: str
    rollout: Rollout | None
    steps: int
    diverged: int
    episodes: Episodes
    totals: dict[str, float]
    """The sum over the round's worlds and steps of every `reward/` and `metrics/` term."""
    snapshot: Snapshot
    seconds: float


class Shard:
    def __init__(self, blueprint: Blueprint, threads: int = 1) -> None:
        self.env = Env(blueprint, threads)
        self._exploration = Random(self.env.clock, "exploration")
        self._critic_group = "critic" if "critic" in self.env.observations.groups else "actor"
        self._policy: Policy | None = None
        self._rollout: Rollout | None = None

    def rollout(self) -> Rollout:
        """The last round's samples, on the shard's device."""
        assert self._rollout is not None
        return self._rollout

    def rollout_on_host(self) -> Rollout:
        return self.rollout().to("cpu")

    @torch.inference_mode()
    def collect(self, plan: Plan) -> Fragment:
        started = time.perf_counter()
        self._prepare(plan)
        return self.env.without_overflow(lambda: self._roll_out(plan, started))

    def _roll_out(self, plan: Plan, started: float) -> Fragment:
        env = self.env
        policy = self._load_policy(plan)
        std = policy.log_std.exp()
        observations, noises, actions, transitions = [env.observations.read()], [], [], []
        for _ in range(plan.steps):
            noises.append(self._exploration.normal(env.actions.size))
            actions.append(policy(observations[-1]["actor"]) + std * noises[-1])
            transitions.append(env.step(actions[-1]))
            observations.append(transitions[-1].observations)

        critic_obs = torch.stack([seen[self._critic_group] for seen in observations])
        endings = [(step, item.endings) for step, item in enumerate(transitions) if item.endings is not None]
        finals = [ended.observations[self._critic_group] for _, ended in endings]
        indices = [torch.stack([torch.full_like(ended.ids, step), ended.ids], dim=1) for step, ended in endings]
        rollout = self._rollout = Rollout(
            actor_obs=torch.stack([seen["actor"] for seen in observations[:-1]]),
            critic_obs=critic_obs,
            actions=torch.stack(actions),
            log_probs=log_prob(std * torch.stack(noises), std.new_zeros(()), policy.log_std),
            rewards=torch.stack([item.reward for item in transitions]),
            terminated=torch.stack([item.terminated for item in transitions]),
            truncated=torch.stack([item.truncated for item in transitions]),
            valid=~torch.stack([item.diverged for item in transitions]),
            final_critic_obs=torch.cat([critic_obs[0, :0], *finals]),
            final_index=torch.cat([env.sim.all_ids.new_zeros(0, 2), *indices]),
        )
        names = [f"reward/{name}" for name in env.rewards.names] + [f"metrics/{name}" for name in env.metrics.names]
        sums = torch.stack([torch.cat([item.reward_terms, item.metrics], dim=1) for item in transitions]).sum(dim=0)
        return Fragment(
            env.sim.capabilities.name,
            None if plan.keep_rollout else rollout.to("cpu"),
            rollout.valid.numel(),
            int((~rollout.valid).sum()),
            join_episodes([ended.episodes for _, ended in endings]),
            dict(zip(names, sums.sum(dim=0).tolist(), strict=True)),
            env.snapshot(),
            time.perf_counter() - started,
        )

    def _prepare(self, plan: Plan) -> None:
        env = self.env
        env.configure(plan.settings)
        env.randomizer.ranges = plan.ranges
        restart = np.isin(env.world_ids, plan.reset)
        if moves := plan.moves:
            _, ours, theirs = np.intersect1d(env.world_ids, moves.world_ids, return_indices=True)
            restart[ours] = True
            if len(ours):
                rows, variants = (torch.tensor(x, device=env.device) for x in (ours, moves.variants[theirs]))
                env.sim.set_variants(rows, variants, moves.compiled)
        ids = torch.tensor(np.flatnonzero(restart), device=env.device)
        if len(ids):
            env.reset(ids)
            if plan.version == 0:
                env.stagger(ids)

    def _load_policy(self, plan: Plan) -> Policy:
        if self._policy is None:
            inputs = self.env.observations.groups["actor"].size
            self._policy = Policy(plan.network, inputs, self.env.actions.size, self.env.device)
        self._policy.load_state_dict(plan.weights)
        return self._policy


def open_shard(blueprint: Blueprint, threads: int, snapshots: Sequence[Snapshot]) -> Shard:
    shard = Shard(blueprint, threads)
    for snapshot in snapshots:
        shard.env.restore(snapshot)
    return shard


def join_episodes(tables: Sequence[Episodes]) -> Episodes:
    """Several tables as one, on the host. A table without rows may lack its columns too."""
    filled = [table for table in tables if table]
    return {name: torch.cat([table[name] for table in filled]).cpu() for name in filled[0]} if filled else {}
