"""Settings that make the physics slow."""

import math

import mujoco
import numpy as np

from mjfleet.env.env import Env

_FAST_TIMESTEP = 0.005  # s, which legged robots commonly train with
_MOST_SUBSTEPS = 6
_MOST_PAIRS, _MOST_MESH_PAIRS = 500, 100


def slow_settings(env: Env) -> list[str]:
    """Each with its fix. They may be what the robot needs, so they are advice only."""
    model, option, substeps = env.scene.model, env.scene.model.opt, env.cfg.substeps
    advice = []
    if substeps > _MOST_SUBSTEPS and option.timestep < 0.8 * _FAST_TIMESTEP:
        fewer = math.ceil(round(env.dt / _FAST_TIMESTEP, 6))
        advice.append(
            f"A timestep of {option.timestep:g} s takes {substeps} physics steps for each control step. Try "
            f"++scene.option.timestep={env.dt / fewer:.6g} ++task.substeps={fewer}, with the integrator implicitfast."
        )
    if option.integrator in (int(mujoco.mjtIntegrator.mjINT_RK4), int(mujoco.mjtIntegrator.mjINT_IMPLICIT)):
        name = "RK4" if option.integrator == mujoco.mjtIntegrator.mjINT_RK4 else "implicit"
        advice.append(f"The {name} integrator costs several times as much. Try ++scene.option.integrator=implicitfast.")
    pairs, mesh_pairs = _collidable_pairs(model)
    if option.cone == mujoco.mjtCone.mjCONE_ELLIPTIC and (pairs or model.npair):
        advice.append("The elliptic friction cone needs more solver iterations. Try ++scene.option.cone=pyramidal.")
    if option.noslip_iterations:
        advice.append("The noslip solver is a second pass over all contacts. Try ++scene.option.noslip_iterations=0.")
    if option.solver != mujoco.mjtSolver.mjSOL_NEWTON and option.iterations > 20:
        advice.append("PGS and CG take many more iterations than Newton's method. Try ++scene.option.solver=newton.")
    if pairs > _MOST_PAIRS or mesh_pairs > _MOST_MESH_PAIRS:
        advice.append(
            f"{pairs:,} pairs of geoms can collide, {mesh_pairs:,} of them with a mesh. Name the bodies that matter "
            "in the entity's collision_bodies."
        )
    for name in [name for name, sensor in env.scene.sensors.items() if sensor.every_substep and substeps > 1]:
        advice.append(
            f"The sensor {name} is read after every substep. If brief contacts do not matter, set "
            f"++scene.sensors.{name}.every_substep=false."
        )
    return advice


def _collidable_pairs(model: mujoco.MjModel) -> tuple[int, int]:
    """All of them, and those with a mesh. Neighbouring and excluded links are counted too."""
    meets = (model.geom_contype[:, None] & model.geom_conaffinity) != 0
    links = model.body_weldid[model.geom_bodyid]
    pairs = np.triu((meets | meets.T) & (links[:, None] != links))
    mesh = model.geom_type == mujoco.mjtGeom.mjGEOM_MESH
    return int(pairs.sum()), int((pairs & (mesh[:, None] | mesh)).sum())
