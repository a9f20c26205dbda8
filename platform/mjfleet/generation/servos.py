"""Guesses servo gains from a robot's weight and size."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import mujoco
import numpy as np

from mjfleet.generation.anatomy.joints import GRAVITY, is_hinge, subtree
from mjfleet.generation.anatomy.legs import Leg
from mjfleet.generation.anatomy.robot import Anatomy
from mjfleet.generation.anatomy.stance import foot_jacobian
from mjfleet.generation.anatomy.wheels import Wheel
from mjfleet.scene.actuators.cfg import ActuatorCfg

_SAG = 0.03  # rad of a limb under its own weight, held out level; for a slide, this share of 0.2 m
_FREQUENCY = 20.0  # rad/s at which a limb would ring without damping, at the least
_SATURATION = 0.25  # rad; a leg's servo has not reached its limit at a smaller error
_BALANCING = 2.5  # times as stiff, for a biped with ankles, which would topple on soft ones
_WHEEL_SLIP = 0.1  # m/s by which a wheel's rim lags when it pulls its share of the weight


def limb_servos(robot: Anatomy, joints: list[int]) -> dict[int, ActuatorCfg]:
    """For joints that carry only what hangs on them, as an arm's do. They are stiff, and well damped."""
    model, data = robot.model, robot.data
    mujoco.mj_crb(model, data)
    inertias = {j: data.M[model.M_rowadr[dof] + model.M_rownnz[dof] - 1] for j, dof in enumerate(model.jnt_dofadr)}
    stiffness = {joint: max(_holding_stiffness(robot, joint), inertias[joint] * _FREQUENCY**2) for joint in joints}
    servos = {}
    for joint in joints:
        # A wrist or a finger carries little, but has friction, followers and things to push.
        alike = max(kp for other, kp in stiffness.items() if model.jnt_type[other] == model.jnt_type[joint])
        friction = model.dof_frictionloss[model.jnt_dofadr[joint]] + 0.3 * model.dof_damping[model.jnt_dofadr[joint]]
        kp = max(stiffness[joint], 0.02 * alike, friction / _SAG)
        servos[joint] = ActuatorCfg((), kp=_rounded(kp, 1), kd=_rounded(0.05 * _rounded(kp, 1), 2))
    return servos


def bearing_servo(robot: Anatomy, joint: int, lever: float, share: float, effort: float = np.inf) -> ActuatorCfg:
    """For a joint that carries `share` of the robot, `lever` m away. It is soft, since a policy pushes by its error."""
    kp = 3 * share * robot.weight * lever
    kp = min(kp, effort / _SATURATION) if is_hinge(robot.model, joint) else 4 * kp / lever**2
    swing_time = np.sqrt(lever / GRAVITY)  # s
    return ActuatorCfg((), kp=_rounded(kp, 2), kd=_rounded(0.1 * swing_time * kp, 2))


def leg_servos(robot: Anatomy, legs: list[Leg], efforts: Mapping[int, float]) -> dict[int, ActuatorCfg]:
    """Also for a spine between legs, which is twice as stiff."""
    length, servos = float(np.mean([leg.length for leg in legs])), {}
    # A leg that sprawls has its foot far out, and would give way more than one that is under the body.
    lever = max(np.abs(foot_jacobian(robot, leg)[2]).max() for leg in legs)
    stiffening = max(1.0, 2.5 * lever / length) ** 2
    balancing = _BALANCING if len(legs) == 2 and all(len(leg.joints) > 4 for leg in legs) else 1.0
    for leg in legs:
        for joint in set(robot.joints_to(leg.foot)) & set(efforts):
            share = stiffening / max(len(legs), 3) * (1 if joint in leg.joints else 2)
            servos[joint] = bearing_servo(robot, joint, length, balancing * share, balancing * efforts[joint])
    return servos


def sag(robot: Anatomy, legs: list[Leg], servos: Mapping[int, ActuatorCfg]) -> float:
    """m by which the robot sinks as its legs' servos, the model's own or these, give way under its weight."""
    gains = {item.joint: item.kp for item in robot.actuators} | {joint: servo.kp for joint, servo in servos.items()}
    compliances = [
        np.sum(foot_jacobian(robot, leg)[2] ** 2 / [gains.get(joint) or np.inf for joint in leg.joints]) for leg in legs
    ]
    return float(min(robot.weight / len(legs) * np.mean(compliances), 0.2 * robot.height()))


def wheel_servo(robot: Anatomy, wheel: Wheel, count: int) -> ActuatorCfg:
    torque = robot.weight / count * wheel.radius
    return ActuatorCfg((), "velocity", kd=_rounded(0.5 * torque * wheel.radius / _WHEEL_SLIP, 2))


def with_armature(robot: Anatomy, joint: int, servo: ActuatorCfg, timestep: float) -> ActuatorCfg:
    """A rotor's inertia keeps a light link from ringing faster than the timestep can follow. A file's own stays."""
    stated = robot.model.dof_armature[robot.model.jnt_dofadr[joint]]
    return servo if stated else replace(servo, armature=_rounded(servo.kd * timestep, 2))


def grouped(robot: Anatomy, servos: Mapping[int, ActuatorCfg]) -> dict[str, ActuatorCfg]:
    """One entry for all joints with the same figures."""
    groups, labels = defaultdict(list), dict[str, ActuatorCfg]()
    for joint, servo in sorted(servos.items()):
        kind = "wheels" if servo.type == "velocity" else "hinges" if is_hinge(robot.model, joint) else "slides"
        groups[kind, servo.kp, servo.kd, servo.effort_limit, servo.armature].append(joint)
    for (kind, *_), joints in groups.items():
        number = sum(label.startswith(kind) for label in labels) + 1
        label = kind if number == 1 else f"{kind}_{number}"
        labels[label] = replace(servos[joints[0]], joint_names=tuple(robot.names(joints)))
    return labels


def _holding_stiffness(robot: Anatomy, joint: int) -> float:
    model, bodies = robot.model, subtree(robot.model, robot.model.jnt_bodyid[joint])
    weights = model.body_mass[bodies] * GRAVITY
    if is_hinge(model, joint):
        return weights @ np.linalg.norm(robot.data.xipos[bodies] - robot.data.xanchor[joint], axis=1) / _SAG
    return weights.sum() / (0.2 * _SAG)


def _rounded(value: float, digits: int) -> float:
    """A guess has few digits, and like joints then share a line."""
    return float(f"{value:.{digits}g}")
