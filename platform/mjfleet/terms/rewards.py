"""Rewards and metrics, each (worlds,). Costs are positive: give them a negative weight."""

import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.scene.selection import Selection
from mjfleet.scene.sensors.contact import ContactSensor
from mjfleet.terms.commands import VelocityCommand


def alive(env: Env) -> Tensor:
    """1 until the episode ends in failure."""
    return (~env.terminations.failed).float()


def failed(env: Env) -> Tensor:
    """Adds up to 1 in the step that ends an episode in failure, so that its weight is the whole penalty."""
    return env.terminations.failed / env.dt


def lin_vel_error(env: Env, robot: Selection, command: VelocityCommand) -> Tensor:
    """The distance between the commanded and the actual planar velocity, m/s."""
    return (command.value[:, :2] - robot.data.root_lin_vel_b[:, :2]).norm(dim=1)


def ang_vel_error(env: Env, robot: Selection, command: VelocityCommand) -> Tensor:
    """The distance between the commanded and the actual turn rate, rad/s."""
    return (command.value[:, 2] - robot.data.root_ang_vel_b[:, 2]).abs()


def track_lin_vel(env: Env, robot: Selection, command: VelocityCommand, std: float = 0.5) -> Tensor:
    """1 at the commanded planar velocity, and 1/e at an error of `std` m/s."""
    return torch.exp(lin_vel_error(env, robot, command).square() / -(std**2))


def track_ang_vel(env: Env, robot: Selection, command: VelocityCommand, std: float = 0.5) -> Tensor:
    """1 at the commanded turn rate, and 1/e at an error of `std` rad/s."""
    return torch.exp(ang_vel_error(env, robot, command).square() / -(std**2))


def lin_vel_z_l2(env: Env, robot: Selection) -> Tensor:
    """Bouncing."""
    return robot.data.root_lin_vel_b[:, 2].square()


def ang_vel_xy_l2(env: Env, robot: Selection) -> Tensor:
    """Rolling and pitching."""
    return robot.data.root_ang_vel_b[:, :2].square().sum(dim=1)


def flat_orientation_l2(env: Env, robot: Selection) -> Tensor:
    """The squared sine of the tilt."""
    return robot.data.projected_gravity_b[:, :2].square().sum(dim=1)


def base_height_l2(env: Env, robot: Selection, height: float) -> Tensor:
    """The root's squared distance from `height` m above the ground."""
    return (env.scene.ground.clearance(robot.data.root_pos_w) - height).square()


def joint_deviation_l2(env: Env, robot: Selection) -> Tensor:
    """The squared distance from the default pose."""
    return (robot.joint_pos - robot.default_joint_pos).square().sum(dim=1)


def joint_vel_l2(env: Env, robot: Selection) -> Tensor:
    """Squared joint speeds."""
    return robot.joint_vel.square().sum(dim=1)


def joint_pos_limits(env: Env, robot: Selection, margin: float = 0.05) -> Tensor:
    """How far joints reach into the last `margin` rad of their range."""
    low, high = robot.joint_pos_limits.T
    return (robot.joint_pos - robot.joint_pos.clamp(low + margin, high - margin)).abs().sum(dim=1)


def actuator_force_l2(env: Env, robot: Selection) -> Tensor:
    """Squared torques, which is what heats a motor. They are those that joints receive, after gears and limits."""
    return robot.effort.square().sum(dim=1)


def action_l2(env: Env) -> Tensor:
    """Large actions."""
    return env.actions.current.square().sum(dim=1)


def action_rate_l2(env: Env) -> Tensor:
    """Jerky actions."""
    return (env.actions.current - env.actions.previous).square().sum(dim=1)


def contact_count(env: Env, sensor: ContactSensor) -> Tensor:
    """How many of the sensor's elements touch something."""
    return sensor.found.sum(dim=1).float()
