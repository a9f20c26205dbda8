"""Rewards, terminations and metrics of tracking. A reward is 1 on the clip, and 1/e at an error of `std`."""

from typing import Literal

import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.scene.names import Patterns, as_index, find
from mjfleet.scene.rotations import rotate_inverse
from mjfleet.terms.tracking.command import MotionCommand

Quantity = Literal[
    "anchor_pos", "anchor_angle", "body_pos", "body_angle", "body_lin_vel", "body_ang_vel", "joint_pos", "joint_vel"
]


def track_motion(env: Env, command: MotionCommand, quantity: Quantity, std: float) -> Tensor:
    """For the mean square of a quantity's error. Poses of bodies are relative to the anchor; the rest is not."""
    return torch.exp(_sizes(command, quantity).square().mean(dim=1) / -(std**2))


def motion_error(env: Env, command: MotionCommand, quantity: Quantity = "body_pos") -> Tensor:
    """The mean size of a quantity's error, in m, rad and s."""
    return _sizes(command, quantity).mean(dim=1)


def motion_ended(env: Env, command: MotionCommand) -> Tensor:
    """A termination, to be marked `time_out`: the clip's last frame is reached."""
    return command.ended


def motion_tilted(env: Env, command: MotionCommand, limit: float = 0.8) -> Tensor:
    """A termination: the vertical, as the root sees it, is more than `limit` rad from the reference's."""
    up = command.up.expand(env.num_envs, 3)
    ours, theirs = (rotate_inverse(quat, up) for quat in (command.robot.data.root_quat_w, command.now.root_quat))
    return (ours * theirs).sum(dim=1).clamp(-1, 1).acos() > limit


class MotionHeightLost:
    """A termination: one of some tracked `bodies` is more than `limit` m above or below its target."""

    def __init__(self, env: Env, command: MotionCommand, limit: float, bodies: Patterns = ".*") -> None:
        self._command, self._limit = command, limit
        self._bodies = as_index(find(bodies, command.body_names, "tracked body"), env.device)

    def __call__(self) -> Tensor:
        return self._command.errors.pos[:, self._bodies, 2].abs().amax(dim=1) > self._limit


def _sizes(command: MotionCommand, quantity: Quantity) -> Tensor:
    """(worlds, bodies or joints)."""
    kind, _, part = quantity.partition("_")
    if kind == "joint":
        return (getattr(command.now, quantity) - getattr(command.robot, quantity)).abs()
    errors = getattr(command.errors, quantity)[:, None] if kind == "anchor" else getattr(command.errors, part)
    sizes = errors if part == "angle" else errors.norm(dim=2)
    return sizes if kind == "anchor" else sizes[:, command.tracked]
