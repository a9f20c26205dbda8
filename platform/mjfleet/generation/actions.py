"""The action terms of a first task, and how far an action of 1 goes."""

from dataclasses import dataclass

import mujoco
import numpy as np

from mjfleet.generation.anatomy.joints import is_hinge, limits
from mjfleet.generation.anatomy.robot import Anatomy
from mjfleet.generation.anatomy.rotors import Hover
from mjfleet.generation.anatomy.wheels import Wheel, rolling_direction
from mjfleet.generation.drives import Drives
from mjfleet.scene.actuators.description import Actuator, describe_actuators

STEP, REACH = 0.3, 0.5  # rad, for a leg and for an arm
_STEER = 1.0  # rad


@dataclass(frozen=True)
class Actions:
    """Each has a scale for every joint or actuator that its term drives, by name."""

    positions: dict[str, float]
    velocities: dict[str, float]
    controls: dict[str, float]
    offsets: dict[str, float] | None
    """The controls for an action of zero. None for the initial ones."""

    def amplitudes(self, scene: mujoco.MjModel) -> np.ndarray:
        """How far an action of 1 moves each control of a scene in which the entity is named `robot`."""
        amplitudes, by_joint = np.zeros(scene.nu), self.positions | self.velocities
        for item in describe_actuators(scene):
            name, target = item.name.removeprefix("robot/"), item.target.removeprefix("robot/")
            as_servo = item.ctrl_per_unit * by_joint.get(target, 0.0) * (item.joint is not None)
            amplitudes[list(item.columns)] = self.controls.get(name, as_servo)
        return amplitudes


def plan_actions(robot: Anatomy, drives: Drives, wheels: list[Wheel], speed: float, hover: Hover | None) -> Actions:
    """`speed` is the fastest command of a robot on wheels, in m/s."""
    swivels, name = {wheel.swivel for wheel in wheels}, robot.model.joint
    positions = {name(joint).name: _position_scale(robot, joint, joint in swivels) for joint in drives.by_position}
    velocities = {}
    for wheel in (wheel for wheel in wheels if wheel.joint in drives.by_velocity):
        # Mirrored wheels turn opposite ways. With this sign, a positive action drives each of them forward.
        sign = np.sign(max(rolling_direction(robot, wheel), key=abs))
        velocities[name(wheel.joint).name] = float(sign * speed / wheel.radius)
    controls = {item.name: _control_scale(item) for item in drives.by_control}
    offsets = {item.name: _control_offset(item) for item in drives.by_control}
    if hover:
        controls, offsets = controls | hover.scales, offsets | hover.controls
    holds_a_pose = any(item.control in ("position", "orientation") for item in drives.by_control)
    return Actions(positions, velocities, controls, None if holds_a_pose and not hover else offsets)


def _position_scale(robot: Anatomy, joint: int, steers: bool) -> float:
    width = float(np.ptp(limits(robot.model, [joint])))
    if steers:
        return min(_STEER, width / 2)
    if robot.mobile:
        return min(STEP if is_hinge(robot.model, joint) else STEP * robot.size, width)
    return min(REACH, width)


def _control_scale(actuator: Actuator) -> float:
    """Half the range of its control, or else of its force."""
    if np.isfinite(width := np.ptp(actuator.ctrl_range)):
        return float(width / 2)
    limited = actuator.control == "force" and np.isfinite(actuator.effort_limit)
    return abs(actuator.ctrl_per_unit) * actuator.effort_limit if limited else 1.0


def _control_offset(actuator: Actuator) -> float:
    """Zero exerts nothing. But at the end of a range, half of all actions would be lost, and a thruster has no pose."""
    low, high = actuator.ctrl_range
    centred = not low <= 0 <= high or (actuator.transmission == "site" and 0 in (low, high))
    return (low + high) / 2 if centred else 0.0
