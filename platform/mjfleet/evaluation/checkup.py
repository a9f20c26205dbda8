"""Tries a task without training it."""

import time
from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch

from mjfleet.env.env import Env
from mjfleet.env.task import Task
from mjfleet.fleet.machine import torch_threads
from mjfleet.sim.backend import BackendCfg

_WORLDS, _SECONDS = 32, 3.0
_AT_REST = 0.5  # rad/s or m/s


@dataclass
class Trial:
    """Some worlds' first seconds under an action of zero."""

    worlds: int
    seconds: float
    steps_per_s: float
    failures: dict[str, int]
    """How many worlds ended in each way, other than by a time-out."""
    first_failure_s: float | None
    speed: float
    """The median over the surviving worlds of their fastest degree of freedom, at the end."""

    @property
    def stable(self) -> bool:
        return not self.failures and self.speed < _AT_REST


def try_zero_action(task: Task, backend: BackendCfg) -> Trial:
    """On one core, with worlds from all over the first topology, and without pushes."""
    ids = task.split(np.arange(task.num_envs))[0]
    with torch_threads(1), torch.inference_mode():
        env = Env(task.blueprint(np.unique(ids[np.linspace(0, len(ids) - 1, _WORLDS).astype(int)]), backend))
        terms = task.cfg.randomization
        env.randomizer.ranges = {k: v for k, v in env.randomizer.ranges.items() if terms[k].interval_s is None}
        env.reset()
        return env.without_overflow(lambda: _hold_still(env))


def _hold_still(env: Env) -> Trial:
    action = torch.zeros(env.num_envs, env.actions.size, device=env.device)
    steps = max(1, min(round(_SECONDS / env.dt), env.max_episode_steps - 1))
    alive, failures, first, durations = np.ones(env.num_envs, dtype=bool), Counter[str](), None, []
    for step in range(1, steps + 1):
        started = time.perf_counter()
        result = env.step(action)
        durations.append(time.perf_counter() - started)
        if result.endings is not None:
            ids = result.endings.ids.cpu().numpy()
            failed = alive[ids] & result.terminated.cpu().numpy()[ids]
            for name, hit in result.endings.episodes.items():
                if name.startswith("termination/"):
                    failures[name.removeprefix("termination/")] += int(hit.cpu().numpy()[failed].sum())
            first = first or (step * env.dt if failed.any() else None)
            alive[ids] = False
    speeds = np.abs(env.sim.qvel.cpu().numpy()[alive]).max(axis=1, initial=0.0)
    rate = env.num_envs / float(np.median(durations))  # the median leaves out compiling
    return Trial(env.num_envs, steps * env.dt, rate, dict(+failures), first, np.median(speeds) if len(speeds) else 0.0)
