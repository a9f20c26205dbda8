"""A round in one shard. It is a pure function of the shard's snapshot and the plan."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mjfleet.env.divergence.inspection import Divergence, Stretch, first_of_each_cause, inspect
from mjfleet.env.env import Blueprint, Env, Episodes, Transition, join_episodes
from mjfleet.env.managers.observations import Observations
from mjfleet.env.random import Random
from mjfleet.fleet.shard import Shard
from mjfleet.fleet.wire import Message
from mjfleet.learn.algorithm import Algorithm, Exploration
from mjfleet.learn.networks import Weights
from mjfleet.learn.policy import RunningPolicy, StoredPolicy
from mjfleet.learn.rollout import Rollout
from mjfleet.sim.backend import Snapshot

_STEPS_BEFORE = 12  # of earlier rounds, that the replay of a divergence can show


@dataclass
class Plan(Message):
    """What the driver asks of every shard in a round."""

    version: int
    """How many rounds came before."""
    weights: Weights
    steps: int
    adapted: dict[str, Any] = field(default_factory=dict)
    """The value of each adaptation."""
    reset: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    """Global ids of worlds that start a new episode before the first step."""
    keep_rollout: bool = False
    """Hold the samples for a learner to fetch, so that they do not pass through the driver."""
    known_causes: tuple[str, ...] | None = None
    """A divergence of any other cause is inspected. With None, none is."""


@dataclass
class Fragment(Message):
    """What a shard sends back, all on the host."""

    backend: str
    rollout: Rollout | None
    steps: int
    causes: dict[str, int]
    """How many steps diverged, by cause."""
    divergences: list[Divergence]
    episodes: Episodes
    totals: dict[str, float]
    """The sum over the round's worlds and steps of every `reward/` and `metrics/` term."""
    snapshot: Snapshot
    seconds: float

    @property
    def diverged(self) -> int:
        return sum(self.causes.values())


def run_in(env: Env, stored: StoredPolicy) -> RunningPolicy:
    """A policy whose state is in the env's memory, where snapshots carry it and resets clear it."""
    policy = stored.on(env.device)
    if not policy.state_size:
        return RunningPolicy(policy, torch.zeros(env.num_envs, 0, device=env.device))
    return RunningPolicy(policy, env.memory.zeros("policy/state", policy.state_size))


class TrainingShard(Shard):
    def __init__(self, algorithm: Algorithm, policy: StoredPolicy, blueprint: Blueprint, threads: int = 1) -> None:
        super().__init__(blueprint, threads)
        self._algorithm, self._running = algorithm, run_in(self.env, policy)
        self.policy = self._running.policy
        self._groups = algorithm.groups(self.policy, policy.spaces)
        self._exploration = Random(self.env.clock, "exploration")
        self._rollout: Rollout | None = None
        self._recent: list[Stretch] = []  # the last rounds, for looking into a divergence
        self._end: Snapshot | None = None

    def rollout(self) -> Rollout:
        """The last round's samples, on the shard's device."""
        assert self._rollout is not None
        return self._rollout

    def rollout_on_host(self) -> Rollout:
        return self.rollout().to("cpu")

    @torch.inference_mode()
    def collect(self, plan: Plan) -> Fragment:
        started, env = time.perf_counter(), self.env
        self.policy.load_state_dict(plan.weights)
        env.adaptations.receive(plan.adapted)
        if len(ids := torch.tensor(np.flatnonzero(np.isin(env.world_ids, plan.reset)), device=env.device)):
            env.reset(ids)
            if plan.version == 0:
                env.stagger(ids)
        if len(ids) or self._end is None:
            self._recent, self._end = [], env.snapshot()
        return env.without_overflow(partial(self._roll_out, plan, self._end, started))

    def _roll_out(self, plan: Plan, start: Snapshot, started: float) -> Fragment:
        env, state = self.env, self._running.state
        first_state, observations, choices, transitions = state.clone(), [env.observations.read()], [], []
        for _ in range(plan.steps):
            choices.append(self._algorithm.explore(self.policy, observations[-1], state, self._exploration.normal))
            state.copy_(choices[-1].state)  # before the step, whose resets clear it
            transitions.append(env.step(choices[-1].actions))
            observations.append(transitions[-1].observations)
        whole = self._stacked(first_state, observations, choices, transitions)
        rollout = self._rollout = self._algorithm.keep(self.policy, whole)
        names = [f"reward/{name}" for name in env.rewards.names] + [f"metrics/{name}" for name in env.metrics.names]
        sums = torch.stack([torch.cat([item.reward_terms, item.metrics], dim=1) for item in transitions]).sum(dim=0)
        self._end = env.snapshot()
        adapted = {name: value for name, value in plan.adapted.items() if name != "variants"}
        earlier = self._recent[-math.ceil(_STEPS_BEFORE / plan.steps) :]
        self._recent = [*earlier, Stretch(start, adapted, [item.actions for item in choices])]
        return Fragment(
            env.sim.capabilities.name,
            None if plan.keep_rollout else rollout.to("cpu"),
            whole.valid.numel(),
            dict(Counter(cause for item in transitions for cause in item.causes.values())),
            self._inspect(plan, transitions),
            join_episodes([item.endings.episodes for item in transitions if item.endings]),
            dict(zip(names, sums.sum(dim=0).tolist(), strict=True)),
            self._end,
            time.perf_counter() - started,
        )

    def _inspect(self, plan: Plan, transitions: Sequence[Transition]) -> list[Divergence]:
        """Rounds are pure, so a bad one can be run again to look at it."""
        firsts = {} if plan.known_causes is None else first_of_each_cause(transitions)
        places = [place for cause, place in firsts.items() if cause not in (plan.known_causes or ())]
        return [inspect(self.env, self._recent, step, world, transitions[step]) for step, world in places]

    def _stacked(
        self,
        state: Tensor,
        observations: Sequence[Observations],
        choices: Sequence[Exploration],
        transitions: Sequence[Transition],
    ) -> Rollout:
        endings = [(step, item.endings) for step, item in enumerate(transitions) if item.endings is not None]
        indices = [torch.stack([torch.full_like(ended.ids, step), ended.ids], dim=1) for step, ended in endings]
        return Rollout(
            observations={name: torch.stack([seen[name] for seen in observations]) for name in self._groups},
            actions=torch.stack([item.actions for item in choices]),
            rewards=torch.stack([item.reward for item in transitions]),
            terminated=torch.stack([item.terminated for item in transitions]),
            truncated=torch.stack([item.truncated for item in transitions]),
            valid=~torch.stack([item.diverged for item in transitions]),
            final_observations={
                name: torch.cat([observations[0][name][:0], *(ended.observations[name] for _, ended in endings)])
                for name in self._groups
            },
            final_index=torch.cat([self.env.sim.all_ids.new_zeros(0, 2), *indices]),
            state=state[None],
            extras={name: torch.stack([item.extras[name] for item in choices]) for name in choices[0].extras},
        )
