"""Finds the controls at which a robot with thrusters hovers."""

from dataclasses import dataclass

import mujoco
import numpy as np
from scipy.optimize import lsq_linear

from mjfleet.generation.anatomy.joints import GRAVITY, is_hinge, limits
from mjfleet.generation.anatomy.robot import Anatomy
from mjfleet.scene.actuators.description import Actuator

# The most that an action of 1 on one rotor may do, so that a policy's first, random tries stay in the air.
_ACCELERATION, _ANGULAR_ACCELERATION = 0.3 * GRAVITY, 15.0  # m/s^2, rad/s^2
_BALANCED = 0.01  # of the weight


@dataclass(frozen=True)
class Hover:
    """Each thruster's control, and how far an action of 1 changes it, by name."""

    controls: dict[str, float]
    scales: dict[str, float]


def thrusters(robot: Anatomy) -> list[Actuator]:
    """Actuators that push on the robot from outside."""
    pushing = [item for item in robot.actuators if item.transmission == "site" and not item.joints]
    return [
        item for item in pushing if item.control == "force" and robot.model.site(item.target).bodyid in robot.bodies
    ]


def find_hover(robot: Anatomy) -> Hover | None:
    """None if it has no thrusters, or if they cannot hold it level in the air."""
    rotors = thrusters(robot)
    if not (rotors and robot.falls):
        return None
    low, high = np.array([rotor.effort_range for rotor in rotors]).T
    falling, effects = _accelerations(robot, rotors)
    weights = np.array([1, 1, 1, *[robot.size] * 3]) / GRAVITY
    # Of all the ways to hover, the one with the least thrust shares it evenly.
    thrift = 1e-4 * np.eye(len(rotors)) / robot.weight
    rows, wanted = np.vstack([effects * weights[:, None], thrift]), np.r_[-falling * weights, np.zeros(len(rotors))]
    forces = lsq_linear(rows, wanted, bounds=(low, high), method="bvls").x
    if np.linalg.norm(rows @ forces - wanted) > _BALANCED:
        return None
    linear, angular = (np.linalg.norm(part, axis=0) + 1e-9 for part in np.split(effects, 2))
    room = np.maximum(forces - low, high - forces)
    steps = np.min([room, _ACCELERATION / linear, _ANGULAR_ACCELERATION / angular], axis=0)
    return Hover(
        {rotor.name: rotor.ctrl_for(force) for rotor, force in zip(rotors, forces.tolist(), strict=True)},
        {rotor.name: rotor.ctrl_per_unit * step for rotor, step in zip(rotors, steps.tolist(), strict=True)},
    )


def has_only_propellers(robot: Anatomy) -> bool:
    """As a drone's URDF has, which cannot say that they give thrust."""
    model = robot.model
    spinning = [j for j in robot.joints if is_hinge(model, j) and np.ptp(limits(model, [j])) > 6.2]
    upright = [j for j in spinning if abs(robot.data.xaxis[j, 2]) > 0.8 and robot.joints_to(model.jnt_bodyid[j]) == [j]]
    return len(upright) == len(robot.joints) >= 3


def _accelerations(robot: Anatomy, rotors: list[Actuator]) -> tuple[np.ndarray, np.ndarray]:
    """Of the robot as one rigid body, linear and angular: in free fall, and (6, rotors) for each unit of thrust."""
    model, data, centre = robot.model, robot.data, robot.centre_of_mass
    mujoco.mj_crb(model, data)
    xx, yy, zz, xy, xz, yz = data.crb[robot.root, :6]
    inertia, effects = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]), []
    for rotor in rotors:
        site, gear = data.site(rotor.target), model.actuator_gear[model.actuator_outadr[rotor.id]] / rotor.gear
        force, torque = gear.reshape(2, 3) @ site.xmat.reshape(3, 3).T
        effects.append([*force / robot.mass, *np.linalg.solve(inertia, torque + np.cross(site.xpos - centre, force))])
    return np.r_[model.opt.gravity, np.zeros(3)], np.array(effects).T
