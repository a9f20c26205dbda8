"""Finds a robot's wheels, and the joints that steer them."""

from dataclasses import dataclass

import numpy as np

from mjfleet.generation.anatomy.joints import is_hinge, limits, subtree
from mjfleet.generation.anatomy.robot import Anatomy
from mjfleet.scene.parts.outlines import Outline

_UP = np.array([0.0, 0.0, 1.0])
_ROUND = 0.85  # the least ratio of a wheel's smallest radius to its largest


@dataclass(frozen=True)
class Wheel:
    joint: int
    radius: float  # m
    swivel: int | None
    """The upright hinge that turns its axle."""
    caster: bool
    """It trails behind its swivel, or is a small wheel beside large ones, and so is not driven."""
    rollers: list[int]
    """The joints on its rim, which let it slide sideways."""


def find_wheels(robot: Anatomy) -> list[Wheel]:
    """Round parts near the ground, each on a level hinge that turns without end."""
    shapes, found = robot.outline(), dict[int, float]()
    for joint in robot.joints:
        on_a_wheel = any(wheel in found for wheel in robot.joints_to(robot.model.jnt_bodyid[joint]))
        if not on_a_wheel and (radius := _rolling_radius(robot, joint, shapes)):
            found[joint] = radius
    return [_describe(robot, joint, radius, max(found.values())) for joint, radius in found.items()]


def passive_joints(wheels: list[Wheel]) -> set[int]:
    """Those that must turn freely."""
    casters = [joint for wheel in wheels if wheel.caster for joint in (wheel.joint, wheel.swivel) if joint is not None]
    return {*casters, *(joint for wheel in wheels for joint in wheel.rollers)}


def rolling_direction(robot: Anatomy, wheel: Wheel) -> np.ndarray:
    """Where a positive turn of the wheel takes the robot, along the root's x and y."""
    return robot.axes[:2] @ np.cross(robot.data.xaxis[wheel.joint], _UP)


def goes_sideways(robot: Anatomy, wheels: list[Wheel]) -> bool:
    """Each wheel has rollers, or swivels a quarter turn to either side, or the axles cross as an omni drive's do."""
    driven = [wheel for wheel in wheels if not wheel.caster]
    directions = np.array([rolling_direction(robot, wheel) for wheel in driven])
    crossed = np.linalg.matrix_rank(directions, tol=0.5) == 2
    swivels = [wheel.swivel is not None and np.ptp(limits(robot.model, [wheel.swivel])) >= 3.1 for wheel in driven]
    return bool(crossed or all(swivels) or all(wheel.rollers for wheel in driven))


def _rolling_radius(robot: Anatomy, joint: int, shapes: Outline) -> float | None:
    model, hub, axle = robot.model, robot.data.xanchor[joint], robot.data.xaxis[joint]
    tyre = shapes.of(subtree(model, model.jnt_bodyid[joint]))
    endless = np.ptp(limits(model, [joint])) > 6.2
    if not (is_hinge(model, joint) and endless and len(tyre) and abs(axle[2]) < 0.5):
        return None
    ahead = np.cross(axle, _UP) / np.linalg.norm(np.cross(axle, _UP))
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)[:, None]
    radii = tyre.reach(hub, np.cos(angles) * ahead + np.sin(angles) * np.cross(axle, ahead))
    near_ground = tyre.bottom - shapes.bottom < max(0.5 * radii.max(), 0.2 * (robot.centre_of_mass[2] - shapes.bottom))
    return float(radii.max()) if near_ground and radii.min() > _ROUND * radii.max() else None


def _describe(robot: Anatomy, joint: int, radius: float, largest: float) -> Wheel:
    model, data, body = robot.model, robot.data, robot.model.jnt_bodyid[joint]
    above = [other for other in robot.joints_to(body) if other < joint and is_hinge(model, other)]
    swivel = above[-1] if above and abs(data.xaxis[above[-1], 2]) > 0.8 else None
    caster = radius < 0.5 * largest
    if swivel is not None and np.ptp(limits(model, [swivel])) > 6.2:
        trail = (data.xanchor[joint] - data.xanchor[swivel]) @ np.cross(data.xaxis[joint], _UP)
        caster |= abs(trail) > 0.1 * radius
    if robot.actuators:  # then the file says which wheels are driven
        caster = not any(joint in actuator.joints for actuator in robot.actuators)
    rollers = [other for other in robot.joints if model.jnt_bodyid[other] in subtree(model, body)[1:]]
    return Wheel(joint, radius, swivel, bool(caster), rollers)
