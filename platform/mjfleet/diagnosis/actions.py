"""Tries each action."""

import numpy as np
import torch

from mjfleet.env.env import Env
from mjfleet.env.experiments import Condition, Experiment, without_effect
from mjfleet.env.task import Task
from mjfleet.scene.actuators.description import Actuator
from mjfleet.sim.backend import BackendCfg

_SECONDS = 0.5
_LOCKED = 1e-3  # rad or m
_BLOCKED = 0.02  # of the way between its two targets
_NO_EFFECT = (
    "-1 and 1 have the same effect. Check its scale and offset against the control range, and the actuator's gain, "
    "gear and group; or leave it out."
)


def dead_actions(task: Task) -> list[str]:
    """The labels of the actions that do nothing."""
    return [label for _, label in action_faults(task)]


def action_faults(task: Task) -> dict[tuple[str, str], str]:
    """What is wrong with each action that does nothing, by its term and label."""
    terms = task.probe.actions.terms
    names = [(name, label) for name, term in terms.items() for label in term.labels]
    experiments = {}
    for index, (name, _) in enumerate(names):
        driven = [task.probe.scene.actuators[i].name.partition("/")[0] for i in terms[name].actuators]
        entity = next(entity for entity in (*driven, *task.cfg.scene.entities) if entity in task.cfg.scene.entities)
        experiments[str(index)] = Experiment(entity, Condition(actions={index: -1}), Condition(actions={index: 1}))
    faults = {int(index): _NO_EFFECT for index in without_effect(task, experiments, physics_only=True)}
    return {names[index]: fault for index, fault in sorted((_stuck_joints(task) | faults).items())}


@torch.inference_mode()
def _stuck_joints(task: Task) -> dict[int, str]:
    """Actions whose actuators do push, on joints that hardly move. Two worlds for each hold it at -1 and at 1."""
    size = task.probe.actions.size
    env = Env(task.blueprint(np.zeros(2 * size, dtype=int), BackendCfg()))
    env.randomizer.ranges = {}
    env.reset()
    one_hot = torch.eye(size, device=env.device)
    moved, asked = np.zeros((size, env.scene.model.nq)), np.zeros((size, env.scene.model.nu))
    for _ in range(max(2, round(_SECONDS / env.dt))):
        env.step(torch.cat([-one_hot, one_hot]), autoreset=False)
        for largest, values in ((moved, env.sim.qpos), (asked, env.scene.ctrl)):
            np.fmax(largest, (values[size:] - values[:size]).abs().numpy(), out=largest)
    faults = {}
    for index in range(size):
        pushing = [item for item in env.scene.actuators if item.joints and asked[index, item.columns[0]] > 0]
        if pushing and all(_is_stuck(env, item, moved[index], asked[index]) for item in pushing):
            joints = [env.scene.model.joint(joint) for item in pushing for joint in item.joints]
            furthest = max(moved[index, joint.qposadr[0]] for joint in joints)
            faults[index] = (
                f"between -1 and 1, {joints[0].name} moves by only {furthest:.2g} rad or m. A range, an equality or a "
                "contact holds it, or the actuator is too weak. Free it, or leave it out."
            )
    return faults


def _is_stuck(env: Env, actuator: Actuator, moved: np.ndarray, asked: np.ndarray) -> bool:
    model, joints = env.scene.model, list(actuator.joints)
    travel = moved[model.jnt_qposadr[joints]].max()
    room = np.where(model.jnt_limited[joints], np.ptp(model.jnt_range[joints], axis=1), np.inf).max()
    if actuator.control == "position" and actuator.joint is not None:
        low, high = actuator.value_range
        way = min(asked[actuator.columns[0]] / abs(actuator.ctrl_per_unit), high - low, room)
        return room < _LOCKED or travel < _BLOCKED * way
    # A damper acts only on what else moves its joint.
    return room < _LOCKED or (travel < _LOCKED and actuator.control != "damping")
