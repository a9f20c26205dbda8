"""Reasons to end an episode, each (worlds,) booleans."""

import math

from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.scene.selection import Selection
from mjfleet.scene.sensors.contact import ContactSensor


def fallen(env: Env, robot: Selection, max_tilt: float = 1.0, min_height: float = -math.inf) -> Tensor:
    """The root leans by more than `max_tilt` rad, or is lower than `min_height` m."""
    return (robot.data.projected_gravity_b[:, 2] > -math.cos(max_tilt)) | root_below(env, robot, min_height)


def root_below(env: Env, robot: Selection, height: float) -> Tensor:
    """The root is less than `height` m above the ground."""
    return env.scene.ground.clearance(robot.data.root_pos_w) < height


def joint_outside(env: Env, robot: Selection, low: float, high: float) -> Tensor:
    """A selected joint has left [low, high]."""
    return ((robot.joint_pos < low) | (robot.joint_pos > high)).any(dim=1)


def illegal_contact(env: Env, sensor: ContactSensor) -> Tensor:
    """One of the sensor's elements touched, in any substep."""
    return sensor.touched.any(dim=1)
