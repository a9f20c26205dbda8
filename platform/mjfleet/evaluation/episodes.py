"""Runs a fixed set of episodes, each to its end. This is the part that runs on an actor."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch

from mjfleet.env.env import Blueprint, Env, Episodes, join_episodes
from mjfleet.env.markers import Ghost
from mjfleet.env.randomization.cfg import Ranges
from mjfleet.env.temporary import temporary_env
from mjfleet.learn.policy import RunningPolicy, StoredPolicy
from mjfleet.sim.backend import Overflow
from mjfleet.training.rounds import run_in

T = TypeVar("T")


@dataclass
class Batch:
    blueprint: Blueprint
    """Its world ids are episode numbers, and repeat from cell to cell."""
    policy: StoredPolicy
    starts: list[tuple[np.ndarray, Ranges]]
    """Which of its worlds start under which ranges."""
    adapted: dict[str, Any]
    """The values of curricula, and of the terms' adaptations."""
    pins: dict[str, np.ndarray] = field(default_factory=dict)
    """Each world's own values of some randomization terms."""


@dataclass
class Outcome:
    episodes: Episodes
    """In the order of the batch's worlds."""
    qpos: np.ndarray
    """(steps, nq) of the watched world, if any."""
    ghost: Ghost | None = None
    """The poses that it should have had."""
    pictures: list[np.ndarray] = field(default_factory=list)
    """What its policy saw, if it reads images."""


def run_batch(batch: Batch, threads: int = 1, watch: int | None = None) -> Outcome:
    """With `watch`, stop once that world's episode ends, and report it alone."""
    return play_batch(batch, threads, lambda env, policy: _play_out(env, policy, watch))


@torch.inference_mode()
def play_batch(batch: Batch, threads: int, play: Callable[[Env, RunningPolicy], T]) -> T:
    """Call `play` on the batch's worlds at their start, and again from there if a buffer has to grow."""
    with temporary_env(batch.blueprint, threads) as env:
        return _play_in(env, batch, play)


def _play_in(env: Env, batch: Batch, play: Callable[[Env, RunningPolicy], T]) -> T:
    policy = run_in(env, batch.policy)
    env.adaptations.receive(batch.adapted)
    env.randomizer.pin(batch.pins)
    for ids, ranges in batch.starts:
        env.randomizer.ranges = ranges
        env.reset(torch.tensor(ids, device=env.device))
    start = env.sim.snapshot(), env.memory.snapshot()
    while True:
        try:
            return play(env, policy)
        except Overflow as overflow:
            env.grow(overflow)
            env.sim.restore(env.sim.all_ids, start[0])
            env.memory.restore(env.sim.all_ids, start[1])
            env.scene.invalidate()


def _play_out(env: Env, policy: RunningPolicy, watch: int | None) -> Outcome:
    observations = env.observations.read()
    running = np.ones(env.num_envs, dtype=bool) if watch is None else np.arange(env.num_envs) == watch
    tables, order, path, ghosts, pictures = [], [], [], [], []
    while running.any():
        if watch is not None:
            path.append(env.sim.qpos[watch].cpu().numpy().copy())
            ghosts.append(env.commands.ghost(watch))
            pictures.append(env.observations.picture(watch))
        step = env.step(policy(observations))
        observations = step.observations
        if step.endings is not None:
            # Only each world's first episode counts. Taking all that finish would favour the short ones.
            ids = step.endings.ids.cpu().numpy()
            first = torch.from_numpy(running[ids])
            tables.append({name: column.cpu()[first] for name, column in step.endings.episodes.items()})
            order += ids[running[ids]].tolist()
            running[ids] = False
    by_world = torch.from_numpy(np.argsort(order))
    episodes = {name: column[by_world] for name, column in join_episodes(tables).items()}
    return Outcome(episodes, np.array(path), Ghost.stack(ghosts), [x for x in pictures if x is not None])
