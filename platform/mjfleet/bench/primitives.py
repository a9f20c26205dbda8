"""A backend's batched reset, Jacobians and height scan, beside a Python loop over plain MuJoCo."""

from collections.abc import Callable

import mujoco
import numpy as np
import torch

from mjfleet.bench.timing import Figure, interleave
from mjfleet.env.task import Task
from mjfleet.fleet.planning.machine import usable_cores
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.registry import make_backend

_OFFSETS = np.stack(np.meshgrid(*[np.linspace(-0.3, 0.3, 4)] * 2), axis=-1).reshape(-1, 2)  # m
_DOWN = np.array([0.0, 0.0, -1.0])


def primitives(task: Task, backend: BackendCfg, turns: int) -> list[Figure]:
    """Jacobians need a site in the model, and the scan a height field."""
    blueprint = task.blueprint(task.split(np.arange(task.num_envs))[0], backend)
    sim, model = make_backend(backend, blueprint.models, blueprint.variants, usable_cores()), blueprint.models.layout
    qpos = task.probe.scene.initial_qpos(torch.tensor(blueprint.variants), torch.tensor(blueprint.origins).float())
    states, qpos, qvel = qpos.numpy(), qpos.to(sim.device), torch.zeros_like(sim.qvel)
    offsets = torch.tensor(_OFFSETS, dtype=torch.float32, device=sim.device)
    data, jacobian, site = mujoco.MjData(model), np.zeros((2, 3, model.nv)), model.nsite - 1
    fields = np.flatnonzero(model.geom_type == mujoco.mjtGeom.mjGEOM_HFIELD).tolist()

    def batched_reset() -> torch.Tensor:
        sim.reset(sim.all_ids, qpos, qvel)
        return sim.sensordata

    def reset(state: np.ndarray) -> None:
        mujoco.mj_resetData(model, data)
        data.qpos[:] = state
        mujoco.mj_forward(model, data)

    def jacobians(state: np.ndarray) -> None:
        data.qpos[:] = state
        mujoco.mj_kinematics(model, data)
        mujoco.mj_comPos(model, data)
        mujoco.mj_jacSite(model, data, *jacobian, site)

    def scan(state: np.ndarray) -> None:
        data.qpos[:] = state
        mujoco.mj_kinematics(model, data)
        for point in data.xpos[1] + np.pad(_OFFSETS, ((0, 0), (0, 1))):
            mujoco.mj_rayHfield(model, data, fields[0], point, _DOWN)

    def compare(name: str, batched: Callable[[], torch.Tensor], each: Callable[[np.ndarray], None]) -> list[Figure]:
        # Fetching a value waits for a GPU to finish.
        seconds = interleave({"batched": lambda: batched()[-1].cpu(), "loop": lambda: list(map(each, states))}, turns)
        name = f"{name} of {len(states):,} worlds"
        times = [Figure.of(f"{name}, {way}", "ms", [1e3 * time for time in seconds[way]]) for way in seconds]
        return [*times, Figure.ratio(f"{name}, loop / batched", seconds["loop"], seconds["batched"])]

    figures = compare("reset", batched_reset, reset)
    if model.nsite:
        figures += compare("site Jacobian", lambda: sim.site_jacobians((site,)), jacobians)
    if fields:
        figures += compare("4 x 4 height scan", lambda: sim.sample_heights(fields[0], 1, offsets, "world"), scan)
    return figures
