"""Runs a fixed set of episodes, each to its end. This is the part that runs on an actor."""

from dataclasses import dataclass

import numpy as np
import torch

from mjfleet.env.env import Blueprint, Env, Episodes
from mjfleet.env.randomization.cfg import Ranges
from mjfleet.evaluation.subjects import Brain
from mjfleet.fleet.shard import join_episodes
from mjfleet.sim.backend import Overflow


@dataclass
class Batch:
    blueprint: Blueprint
    """Its world ids are episode numbers, and repeat from cell to cell."""
    brain: Brain
    starts: list[tuple[np.ndarray, Ranges]]
    """Which of its worlds start under which ranges."""
    settings: dict[str, float]


@dataclass
class Outcome:
    episodes: Episodes
    """In the order of the batch's worlds."""
    qpos: np.ndarray
    """(steps, nq) of the watched world, if any."""


@torch.inference_mode()
def run_batch(batch: Batch, threads: int = 1, watch: int | None = None) -> Outcome:
    """With `watch`, stop once that world's episode ends, and report it alone."""
    env = Env(batch.blueprint, threads)
    env.configure(batch.settings)
    for ids, ranges in batch.starts:
        env.randomizer.ranges = ranges
        env.reset(torch.tensor(ids, device=env.device))
    start = env.sim.snapshot(), env.memory.snapshot()
    while True:
        try:
            return _play_out(env, batch.brain, watch)
        except Overflow as overflow:
            env.grow(overflow)
            env.sim.restore(env.sim.all_ids, start[0])
            env.memory.restore(env.sim.all_ids, start[1])
            env.scene.invalidate()


def _play_out(env: Env, brain: Brain, watch: int | None) -> Outcome:
    policy, observations = brain.on(env.device), env.observations.read()
    running = np.ones(env.num_envs, dtype=bool) if watch is None else np.arange(env.num_envs) == watch
    tables, order, path = [], [], []
    while running.any():
        if watch is not None:
            path.append(env.sim.qpos[watch].cpu().numpy().copy())
        step = env.step(policy(observations["actor"]))
        observations = step.observations
        if step.endings is not None:
            # Only each world's first episode counts. Taking all that finish would favour the short ones.
            ids = step.endings.ids.cpu().numpy()
            first = torch.from_numpy(running[ids])
            tables.append({name: column.cpu()[first] for name, column in step.endings.episodes.items()})
            order += ids[running[ids]].tolist()
            running[ids] = False
    by_world = torch.from_numpy(np.argsort(order))
    return Outcome({name: column[by_world] for name, column in join_episodes(tables).items()}, np.array(path))
