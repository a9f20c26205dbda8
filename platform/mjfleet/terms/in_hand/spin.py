"""The goal of turning an object about an axis."""

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.markers import Marker
from mjfleet.env.term import Command
from mjfleet.errors import require
from mjfleet.scene.memory import Memory
from mjfleet.scene.rotations import quat_conjugate, quat_mul, rotvec_from_quat
from mjfleet.scene.selection import Selection
from mjfleet.sim.queries import matrix_of

_ARROW = 0.1  # m


class SpinCommand(Command):
    """Turn the object about an `axis` of the world, by the right-hand rule."""

    labels = ("axis_x", "axis_y", "axis_z")

    def __init__(
        self, env: Env, memory: Memory, object: Selection, axis: tuple[float, float, float] = (0.0, 0.0, 1.0)
    ) -> None:
        require(any(axis), "axis must not be all zeros")
        self._env, self._object = env, object
        self._axis = torch.nn.functional.normalize(torch.tensor(axis, device=env.device), dim=0)
        self.value = memory.zeros("value", 3)
        self._quat, self._rate = memory.zeros("quat", 4), memory.zeros("rate", 3)
        self._measured_at = memory.zeros("measured_at", dtype=torch.long)

    def __call__(self, ids: Tensor) -> None:
        self.value[ids], self._quat[ids] = self._axis, self._object.data.root_quat_w[ids]

    @property
    def turn_rate(self) -> Tensor:
        """(worlds, 3) rad/s: the turn over the last control step. A sampled velocity would pay for shaking in time."""
        return self._object.data.cached(f"turn_rate/{id(self)}", self._measure)

    def markers(self, env: Env, world: int, data: mujoco.MjData) -> list[Marker]:
        centre = np.array(data.xipos[self._object.entity.root_body])
        return [Marker(centre, _ARROW * self.value[world].cpu().numpy())]

    def _measure(self) -> Tensor:
        step, quat = self._env.clock.step, self._object.data.root_quat_w
        rate = rotvec_from_quat(quat_mul(quat, quat_conjugate(self._quat))) / self._env.dt
        self._rate.copy_(rate.where((step != self._measured_at)[:, None], self._rate))
        self._quat.copy_(quat)
        self._measured_at.copy_(step)
        return self._rate


def spin(env: Env, command: SpinCommand) -> Tensor:
    """The object's turn rate about the goal's axis, rad/s."""
    return (command.turn_rate * command.value).sum(dim=1)


def spin_up_to(env: Env, command: SpinCommand, limit: float) -> Tensor:
    """A reward: the `spin`, within plus or minus `limit` rad/s, and as a share of that."""
    return (spin(env, command) / limit).clamp(-1, 1)


def spin_off_axis(env: Env, command: SpinCommand) -> Tensor:
    """The object's turn rate about other axes, rad/s."""
    return (command.turn_rate - spin(env, command)[:, None] * command.value).norm(dim=1)


def object_turn_rate(env: Env, command: SpinCommand) -> Tensor:
    """An observation: the object's angular velocity over the last control step, in the world frame."""
    return command.turn_rate


def object_axes(env: Env, object: Selection) -> Tensor:
    """An observation: the object's x axis and then its z axis, in the world frame."""
    return matrix_of(object.data.root_quat_w).mT[:, ::2].flatten(1)
