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
from mjfleet.env.env import Blueprint, Env, Transition, stack_episodes
from mjfleet.env.managers.observations import Observations
from mjfleet.env.random import Random
from mjfleet.fleet.host import Request
from mjfleet.fleet.shard import Shard
from mjfleet.fleet.wire import Message, Table
from mjfleet.learn.algorithm import Algorithm, Exploration
from mjfleet.learn.nn.networks import Weights
from mjfleet.learn.policy import RunningPolicy, StoredPolicy
from mjfleet.learn.rollout import Rollout
from mjfleet.sim.backend import Snapshot
from mjfleet.training.summary import DIVERGED_WORLDS, Summary, latest, totals_of
from mjfleet.transfers import to_device, to_host, upload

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
    all_episodes: bool = False
    """Report every finished episode, and not only the latest and the totals."""
    known_causes: tuple[str, ...] | None = None
    """A divergence of any other cause is inspected. With None, none is."""
    compiled: bool = False

    def request(self) -> Request:
        """The answer is a `Summary`, and each shard can keep its rollout."""
        collect = TrainingShard.collect_compiled if self.compiled else TrainingShard.collect
        return Request(collect, (self,), Summary.merge, TrainingShard.rollout_on_host)


def run_in(env: Env, stored: StoredPolicy) -> RunningPolicy:
    policy = stored.on(env.device)
    return RunningPolicy(policy, _state_in(env, policy.state_size))


def _state_in(env: Env, size: int) -> Tensor:
    """In the env's memory, where snapshots carry it and resets clear it."""
    return env.memory.zeros("policy/state", size) if size else torch.zeros(env.num_envs, 0, device=env.device)


class TrainingShard(Shard):
    def __init__(self, algorithm: Algorithm, policy: StoredPolicy, blueprint: Blueprint, threads: int = 1) -> None:
        super().__init__(blueprint, threads)
        self._algorithm, self.policy = algorithm, policy.on(self.env.device)
        self._state = _state_in(self.env, self.policy.state_size + algorithm.own_state_size(self.policy))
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
        return self.rollout().on_host()

    def episode_numbers(self) -> np.ndarray:
        """(worlds, 2): each global id, and the episode that the world is in."""
        return np.column_stack([self.env.world_ids, self.env.clock.episode.cpu()]).astype(np.int32)

    @torch.inference_mode()
    def collect(self, plan: Plan) -> Summary:
        started, env = time.perf_counter(), self.env
        self.policy.load_state_dict(to_device(plan.weights, env.device))
        env.compile(plan.compiled)
        env.adaptations.receive(plan.adapted)
        if len(ids := upload(np.flatnonzero(np.isin(env.world_ids, plan.reset)), env.device)):
            env.reset(ids)
            if plan.version == 0:
                env.stagger(ids)
        if len(ids) or self._end is None:
            self._recent, self._end = [], env.device_snapshot()
        return env.without_overflow(partial(self._roll_out, plan, self._end, started), self._end)

    def collect_compiled(self, plan: Plan) -> Summary:
        """The fleet gives a function's first call more time, and this one's has to compile."""
        return self.collect(plan)

    def _roll_out(self, plan: Plan, start: Snapshot, started: float) -> Summary:
        env, state = self.env, self._state
        first_state, observations, choices, transitions = state.clone(), [env.observations.read()], [], []
        unseen = []
        for _ in range(plan.steps):
            choices.append(self._algorithm.explore(self.policy, observations[-1], state, self._exploration.normal))
            state.copy_(choices[-1].state)  # before the step, whose resets clear it
            transitions.append(env.step(choices[-1].actions))
            observations.append(transitions[-1].observations)
            unseen.append(env.observations.broken.clone())
        whole = self._stacked(first_state, observations, choices, transitions)
        # A world whose observations broke shows zeros, and ends a step later. No value can be taken from those.
        whole.valid &= ~torch.stack(unseen) | whole.terminated | whole.truncated
        self._rollout = self._algorithm.keep(self.policy, whole)
        self._end = env.device_snapshot()
        adapted = {name: value for name, value in plan.adapted.items() if name != "variants"}
        earlier = self._recent[-math.ceil(_STEPS_BEFORE / plan.steps) :]
        self._recent = [*earlier, Stretch(start, adapted, [item.actions for item in choices])]
        return self._summary(plan, transitions, self._end, started)

    def _summary(self, plan: Plan, transitions: Sequence[Transition], end: Snapshot, started: float) -> Summary:
        env, first_world = self.env, self.env.world_ids[0]
        ended = stack_episodes([item.endings.episodes for item in transitions if item.endings])
        sums = torch.stack([torch.cat([item.reward_terms, item.metrics], dim=1) for item in transitions]).sum(dim=0)
        running: Snapshot = {name: end[name] for name in ("return", "step", "terrain/level") if name in end}
        ended, sums, running = to_host((ended, sums.sum(dim=0), running), copy=False)
        episodes = {name: column.numpy() for name, column in ended.items()}
        if episodes:
            episodes["shard"] = np.full(len(episodes["world"]), first_world)
        causes = Counter(cause for item in transitions for cause in item.causes.values())
        diverged = np.unique(env.world_ids[[world for item in transitions for world in item.causes]])
        divergences = self._inspect(plan, transitions)
        names = [f"reward/{name}" for name in env.rewards.names] + [f"metrics/{name}" for name in env.metrics.names]
        row = {
            "shard": first_world,
            "backend": env.sim.capabilities.name,
            "worlds": env.num_envs,
            "steps": plan.steps * env.num_envs,
            "diverged": causes.total(),
            **dict(zip(names, sums.tolist(), strict=True)),
            "running/return": float(running["return"].sum()),
            "running/length": float(running["step"].sum()),
            **self._terrain_levels(running),
            "seconds": time.perf_counter() - started,
        }
        shards = {name: np.array([value]) for name, value in row.items()}
        shown = episodes if plan.all_episodes else latest(episodes, shards)
        tables = Table.of(shards), Table.of(totals_of(episodes)), Table.of(shown)
        return Summary(*tables, plan.all_episodes, dict(causes), diverged[:DIVERGED_WORLDS].tolist(), divergences)

    def _terrain_levels(self, running: Snapshot) -> dict[str, float]:
        """For each kind of patch, how many worlds are on it, and the sum of their rows."""
        if not (terrain := self.env.cfg.scene.rough):
            return {}
        kinds = np.array(terrain.column_names)[terrain.first_patches(self.env.world_ids)[1]]
        levels, sums = running["terrain/level"].numpy(), dict[str, float]()
        for kind in dict.fromkeys(terrain.column_names):
            on_it = kinds == kind
            sums |= {f"terrain/{kind}/worlds": float(on_it.sum()), f"terrain/{kind}/level": float(levels[on_it].sum())}
        return sums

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
