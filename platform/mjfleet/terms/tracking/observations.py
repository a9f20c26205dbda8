"""What a policy sees of its clip. With `ahead`, a term shows the frame of so many control steps later."""

import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.scene.rotations import quat_conjugate, quat_mul, rotate, rotate_inverse
from mjfleet.sim.queries import matrix_of
from mjfleet.terms.actions import encoders
from mjfleet.terms.tracking.command import MotionCommand


def motion_joint_pos(env: Env, command: MotionCommand, ahead: int = 0) -> Tensor:
    """The reference's joint positions."""
    return command.ahead(ahead).joint_pos


def motion_joint_vel(env: Env, command: MotionCommand, ahead: int = 0) -> Tensor:
    """The reference's joint velocities."""
    return command.ahead(ahead).joint_vel


def motion_joint_offset(env: Env, command: MotionCommand, ahead: int = 0) -> Tensor:
    """The reference's joint positions, less the robot's."""
    return command.ahead(ahead).joint_pos - encoders(env, command.robot)


def motion_root_offset(env: Env, command: MotionCommand, ahead: int = 0) -> Tensor:
    """The way from the root to the reference's, in the root's frame, m. A real robot needs odometry for it."""
    data = command.robot.data
    return rotate_inverse(data.root_quat_w, command.ahead(ahead).root_pos + env.scene.env_origins - data.root_pos_w)


def motion_root_rotation(env: Env, command: MotionCommand, ahead: int = 0) -> Tensor:
    """The x axis and then the y axis of the reference's root, in the root's frame."""
    turn = quat_mul(quat_conjugate(command.robot.data.root_quat_w), command.ahead(ahead).root_quat)
    return matrix_of(turn).mT[:, :2].flatten(1)


def motion_root_velocity(env: Env, command: MotionCommand, ahead: int = 0) -> Tensor:
    """The linear and the angular velocity of the reference's root, in its own frame."""
    frame = command.ahead(ahead)
    return torch.cat([rotate_inverse(frame.root_quat, frame.root_lin_vel), frame.root_ang_vel], dim=1)


def motion_body_offsets(env: Env, command: MotionCommand) -> Tensor:
    """For a critic: the way from each tracked body to its target, in the root's frame, m."""
    inverse = quat_conjugate(command.robot.data.root_quat_w)[:, None]
    return rotate(inverse, command.errors.pos[:, command.tracked]).flatten(1)
