"""Tries whether worlds diverge, under zero and under random actions."""

import numpy as np
import torch

from mjfleet.env.divergence.inspection import Stretch, first_of_each_cause, inspect
from mjfleet.env.env import Env
from mjfleet.env.random import Random
from mjfleet.env.task import Task
from mjfleet.sim.backend import BackendCfg

_WORLDS, _SECONDS = 32, 2.0


@torch.inference_mode()
def divergences(task: Task, backend: BackendCfg) -> list[str]:
    """The first of each cause. From the first world to the last, actions grow from zero to a deviation of 1."""
    ids = task.split(np.arange(task.num_envs))[0]
    env = Env(task.blueprint(np.unique(ids[np.linspace(0, len(ids) - 1, _WORLDS).astype(int)]), backend))
    env.reset()
    return env.without_overflow(lambda: _explore(task, env))


def _explore(task: Task, env: Env) -> list[str]:
    noise, actions, transitions = Random(env.clock, "exploration"), list[torch.Tensor](), []
    deviations = torch.linspace(env.num_envs == 1, 1, env.num_envs, device=env.device)[:, None]
    stretch = Stretch(env.snapshot(), {}, actions)
    for _ in range(max(1, round(_SECONDS / env.dt))):
        actions.append(deviations * noise.normal(env.actions.size))
        transitions.append(env.step(actions[-1]))
    found = [
        inspect(env, [stretch], *place, transitions[place[0]]) for place in first_of_each_cause(transitions).values()
    ]
    return [item.message(task.scene.label(tuple(item.variant))) for item in found]
