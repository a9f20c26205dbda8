"""Finds out whether something has any effect, by running twin worlds that differ in nothing else."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import TYPE_CHECKING

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.randomization.cfg import Ranges
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.models import initial_data

if TYPE_CHECKING:
    from mjfleet.env.task import Task

_AMPLITUDES = (1.0, 0.3, 0.03, 0.003)  # of actions, one for each pair of twins: a gain shows only below its limit
_STEPS = 4
_ROUNDING = 1e-9  # relative, in the float64 state
_ROUNDING_OF_TERMS = 1e-5


@dataclass(frozen=True)
class Condition:
    """What one twin of each pair gets."""

    ranges: Ranges = field(default_factory=dict)
    variants: Mapping[int, int] = field(default_factory=dict)  # by axis
    actions: Mapping[int, float] = field(default_factory=dict)  # by index


@dataclass(frozen=True)
class Experiment:
    entity: str
    one: Condition
    other: Condition


def without_effect(task: "Task", experiments: Mapping[str, Experiment], physics_only: bool = False) -> list[str]:
    """Those whose twins never part: in no topology, neither when shaken, nor when made to touch what is around."""
    left = dict(experiments)
    for ids in task.split(np.arange(task.num_envs)):
        variants = task.variants[ids[np.linspace(0, len(ids) - 1, len(_AMPLITUDES)).astype(int)]]
        for touching in (None, *dict.fromkeys(item.entity for item in left.values())):
            chosen = {name: item for name, item in left.items() if touching in (None, item.entity)}
            parted = _run(task, list(chosen.values()), variants, touching, physics_only)
            left = {name: item for name, item in left.items() if name not in compress(chosen, parted)}
    return list(left)


@torch.inference_mode()
def _run(
    task: "Task", experiments: Sequence[Experiment], variants: np.ndarray, touching: str | None, physics_only: bool
) -> list[bool]:
    if not experiments:
        return []
    conditions = [condition for item in experiments for condition in (item.one, item.other)]
    env = _twins(task, conditions, variants, touching)
    noise, base = np.random.default_rng(0), env.randomizer.ranges

    def random(*shape: int) -> Tensor:
        """The same for all conditions."""
        draws = torch.tensor(noise.normal(size=(len(variants), *shape)), dtype=torch.float32, device=env.device)
        return torch.cat([draws] * len(conditions))

    groups = env.sim.all_ids.split(len(variants))
    for ids, condition in zip(groups, conditions, strict=True):
        env.randomizer.ranges = base | condition.ranges
        env.reset(ids)
    _shake(env, random(env.scene.model.nv), random(env.scene.model.nbody, 6))
    amplitudes = torch.tensor(_AMPLITUDES * len(conditions), device=env.device)[:, None]
    parted = torch.zeros(len(experiments), dtype=torch.bool, device=env.device)
    delays = sum(term.limits[1] for term in task.cfg.randomization.values() if term.parameter.whole)
    latency = max((item.delay for item in env.scene.actuators), default=0.0) / env.dt
    for _ in range((1 if touching else _STEPS) + int(delays + np.ceil(latency))):
        actions = amplitudes * random(env.actions.size)
        for ids, condition in zip(groups, conditions, strict=True):
            for index, value in condition.actions.items():
                actions[ids, index] = value
        step = env.step(actions, autoreset=False)
        physics = env.sim.physics()[:, : 1 + env.scene.model.nq + env.scene.model.nv]
        parted |= _differ(physics, len(experiments), _ROUNDING)
        if not physics_only:
            terms = torch.cat(
                [*(x.flatten(1) for x in step.observations.values()), step.reward_terms, step.metrics], dim=1
            )
            parted |= _differ(terms, len(experiments), _ROUNDING_OF_TERMS)
        parted |= step.diverged.view(len(experiments), -1).all(dim=1)  # which proves nothing against it
    return parted.tolist()


def _twins(task: "Task", conditions: Sequence[Condition], variants: np.ndarray, touching: str | None) -> Env:
    """Worlds with the same global id have the same draws."""
    rows = np.tile(variants, (len(conditions), 1, 1))
    for own, condition in zip(rows, conditions, strict=True):
        own[:, list(condition.variants)] = list(condition.variants.values())
    rows = np.concatenate(rows)
    elsewhere = (task.scene.topologies(rows) != task.scene.topologies(variants[:1])).any(axis=1)
    rows[elsewhere] = variants[0]
    world_ids = np.tile(np.arange(len(variants)) % task.num_envs, len(conditions))
    blueprint = task.blueprint(world_ids, BackendCfg(), rows)
    if touching:
        models, root = blueprint.models, task.probe_of(variants[0]).scene.entities[touching].root_body
        margin = _span(models.layout, np.abs(task.origins[:, 2]).max())
        compiled = {combination: _touching(model, root, margin) for combination, model in models.compiled.items()}
        blueprint.models = replace(models, layout=_touching(models.layout, root, margin), compiled=compiled)
    return Env(blueprint)


def _span(model: mujoco.MjModel, height: float) -> float:
    """m, more than lies between any two geoms at the start, on ground of this height."""
    mujoco.mj_kinematics(model, data := initial_data(model))
    return 1 + 2 * float(height + np.linalg.norm(data.geom_xpos, axis=1).max(initial=0))


def _touching(model: mujoco.MjModel, root: int, margin: float) -> mujoco.MjModel:
    """With margins so wide that a tree is in contact with all that it can ever meet, or else with itself."""
    model = copy.copy(model)
    others = (model.body_rootid != root) | (model.body_weldid == 0)
    solid = model.geom_contype | model.geom_conaffinity != 0
    around = solid & others[model.geom_bodyid]
    model.geom_margin[around if around.any() else solid] = margin
    rough = model.geom_type == mujoco.mjtGeom.mjGEOM_HFIELD  # each of its cells would be in reach
    model.geom_type[rough], model.geom_rbound[rough] = mujoco.mjtGeom.mjGEOM_PLANE, 0
    model.body_margin[:] = model.pair_margin[:] = margin
    model.opt.cone = mujoco.mjtCone.mjCONE_PYRAMIDAL  # in an elliptic one, friction shows only while a contact slips
    return model


def _shake(env: Env, velocity: Tensor, wrench: Tensor) -> None:
    """Set every body moving and push on it, as anything might in a long run, and let every timer fire."""
    model, ids = env.scene.model, env.sim.all_ids
    sizes = np.column_stack([model.body_mass] * 3 + [10 * model.body_inertia.mean(axis=1)] * 3)  # 1 m/s^2, 10 rad/s^2
    env.sim.set_velocity(ids, env.sim.qvel + 0.3 * velocity)
    bodies = torch.arange(model.nbody, device=env.device)
    env.sim.set_wrench(ids, bodies, wrench * torch.tensor(sizes, dtype=torch.float32, device=env.device))
    for timer in env.timers:
        timer.fire(ids)
    env.scene.invalidate()


def _differ(values: Tensor, experiments: int, tolerance: float) -> Tensor:
    one, other = values.reshape(experiments, 2, -1).unbind(1)
    return ((one - other).abs() > tolerance * (1 + one.abs())).any(dim=1)
