"""Tries whether a task's initial state holds under an action of zero."""

import time
from collections import Counter
from dataclasses import dataclass

import mujoco
import numpy as np
import torch

from mjfleet.env.env import Env
from mjfleet.env.task import Task
from mjfleet.fleet.planning.machine import torch_threads
from mjfleet.sim.backend import BackendCfg

_WORLDS, _SECONDS = 32, 3.0
_AT_REST = 0.5  # rad/s or m/s
_SAG = {False: 0.15, True: 0.3}  # rad, by whether the root floats: legs give way under the robot's weight
_SHIFT = 0.25  # of the robot's size, for its root and its slides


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
    drift: str | None
    """What has left the initial pose by the most, in words, if anything has."""

    @property
    def at_rest(self) -> bool:
        return self.speed < _AT_REST

    @property
    def stable(self) -> bool:
        return self.at_rest and not self.failures and not self.drift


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
    start = env.sim.qpos.cpu().numpy().copy()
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
    speed = float(np.median(speeds)) if len(speeds) else 0.0
    drift = _drift(env, start[alive], env.sim.qpos.cpu().numpy()[alive]) if alive.any() else None
    return Trial(env.num_envs, steps * env.dt, rate, dict(+failures), first, speed, drift)


def _drift(env: Env, start: np.ndarray, end: np.ndarray) -> str | None:
    """Of entities with actuators, in the median world. A joint may stay where a reset put it, or return."""
    model, initial = env.scene.model, env.scene.model.key("init").qpos
    mujoco.mj_kinematics(model, data := mujoco.MjData(model))
    moves: list[tuple[str, float, float, str]] = []  # what, how far, how far it may, and the unit
    for entity in [entity for entity in env.scene.entities.values() if entity.actuators]:
        geoms = entity.model_ids["geom"][model.body_rootid[model.geom_bodyid[entity.model_ids["geom"]]] > 0]
        reach = np.linalg.norm(data.geom_xpos[geoms] - data.xpos[entity.root_body], axis=1) + model.geom_rbound[geoms]
        shift = _SHIFT * reach.max(initial=0.2)
        wheels = {item.joint for item in entity.actuators if item.control != "position"}
        trees = model.body_rootid[model.jnt_bodyid]
        driven_trees = [entity.root_body, *(trees[joint] for item in entity.actuators for joint in item.joints)]
        for joint in [model.joint(i) for i in entity.model_ids["joint"] if trees[i] in driven_trees]:  # and no prop
            place, slides = joint.qposadr[0], joint.type[0] == mujoco.mjtJoint.mjJNT_SLIDE
            away = np.median(np.minimum(abs(end[:, place] - start[:, place]), abs(end[:, place] - initial[place])))
            if joint.limited[0] or not (entity.floating and joint.id in wheels):
                moves.append((joint.name, away, *((shift, "m") if slides else (_SAG[entity.floating], "rad"))))
        if entity.floating:
            pos, quat = (entity.free_joints[0][0] + np.arange(*part) for part in ((0, 3), (3, 7)))
            turn = 2 * np.arccos(np.abs((end[:, quat] * start[:, quat]).sum(axis=1)).clip(max=1))
            moves.append((entity.name, np.median(np.linalg.norm(end[:, pos] - start[:, pos], axis=1)), shift, "m"))
            moves.append((entity.name, np.median(turn), 2 * _SAG[True], "rad"))
    name, away, allowed, unit = max(moves, key=lambda move: move[1] / move[2], default=("", 0.0, 1.0, ""))
    return f"{name} has moved by {away:.2g} {unit}" if away > allowed else None
