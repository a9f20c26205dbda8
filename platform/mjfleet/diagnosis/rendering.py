"""What a task's cameras cost."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from mjfleet.env.env import Env
from mjfleet.env.task import Task
from mjfleet.scene.sensors.camera import CameraSensor
from mjfleet.sim.backend import BackendCfg

_WORLDS, _TURNS = 64, 12


class RenderingCost(NamedTuple):
    name: str
    images_per_s: float
    step_share: float


@torch.inference_mode()
def rendering_costs(task: Task, backend: BackendCfg) -> list[RenderingCost]:
    if not task.cfg.scene.cameras:
        return []
    env = Env(task.blueprint(task.split(np.arange(task.num_envs))[0][:_WORLDS], backend))
    env.reset()
    action = torch.zeros(env.num_envs, env.actions.size, device=env.device)
    step_s, costs = _seconds(lambda: env.without_overflow(lambda: env.step(action)).reward), []
    for name, camera in env.scene.cameras.items():
        batch_s = _seconds(partial(_render, camera, env))
        batches_per_step = (camera.cfg.rate_hz or 1 / env.dt) * env.dt
        costs.append(RenderingCost(name, env.num_envs / batch_s, min(1.0, batches_per_step * batch_s / step_s)))
    return costs


def _render(camera: CameraSensor, env: Env) -> torch.Tensor:
    ((_, images),) = camera.render(env.sim.all_ids, {})
    return next(iter(images.values()))


def _seconds(work: Callable[[], torch.Tensor]) -> float:
    """For one call, once as many again have captured its graphs. Reading a number makes a GPU finish."""
    for _ in range(2):
        started = time.perf_counter()
        for _ in range(_TURNS):
            work().sum().item()
    return (time.perf_counter() - started) / _TURNS
