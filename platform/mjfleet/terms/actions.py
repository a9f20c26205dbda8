"""Ways for a policy to drive actuators."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.managers.actions import Action
from mjfleet.env.symmetry.reflection import Reflection
from mjfleet.errors import require
from mjfleet.mirror import Mirror
from mjfleet.scene.actuators.description import UNLIMITED, Actuator, bounds_or_none, intersection
from mjfleet.scene.memory import Memory
from mjfleet.scene.names import as_index, find
from mjfleet.scene.selection import Selection

PerName = float | dict[str, float]
"""One number, or a number by pattern."""


class Controls:
    """Writes the controls of some actuators."""

    def __init__(self, env: Env, actuators: Sequence[Actuator]) -> None:
        self.columns = [column for item in actuators for column in item.columns]
        self._scene, self._index = env.scene, as_index(self.columns, env.device)
        servos = [item if item.control == "position" and item.joint is not None else None for item in actuators]
        self._bias = env.randomizer.applied("encoder_bias") if any(servos) else None
        by_column = [servo for servo, item in zip(servos, actuators, strict=True) for _ in item.columns]
        self._dofs = as_index([env.scene.model.jnt_dofadr[item.joint] if item else 0 for item in by_column], env.device)
        self._ctrl_per_bias = _tensor(env, [item.ctrl_per_unit if item else 0.0 for item in by_column])

    def send(self, ctrl: Tensor) -> None:
        """A servo brings its encoder's reading to the target, and so misses by the encoder's bias."""
        if self._bias is not None:
            ctrl = ctrl - self._bias[:, self._dofs] * self._ctrl_per_bias
        self._scene.ctrl[:, self._index] = ctrl


class JointTargets:
    """Sends a position or a velocity for each selected joint to all of the servos on it, whatever their gear."""

    def __init__(self, env: Env, robot: Selection, control: Literal["position", "velocity"]) -> None:
        self._env, self._robot = env, robot
        self._servos = [[item for item in own if item.control == control] for own in robot.actuators_on_joints()]
        for name, servos in zip(robot.names["joint"], self._servos, strict=True):
            require(
                servos,
                f"joint {name!r} has no {control} servo; add one under the entity's actuators, leave the joint "
                "out with joint_names, or drive what it has by ControlAction",
            )
        require(self._servos, "the selection has nothing to drive")
        actuators = [item for servos in self._servos for item in servos]
        self.actuators = np.array([item.id for item in actuators], dtype=int)
        self.initial = [servos[0].value_of(env.scene.initial_ctrl[servos[0].columns[0]]) for servos in self._servos]
        """The targets that hold the initial state."""
        self._controls = Controls(env, actuators)
        self._joints = as_index([joint for joint, servos in enumerate(self._servos) for _ in servos], env.device)
        self._converts = any((item.ctrl_zero, item.ctrl_per_unit) != (0, 1) for item in actuators)
        self._zero = _tensor(env, [item.ctrl_zero for item in actuators])
        self._per_unit = _tensor(env, [item.ctrl_per_unit for item in actuators])

    def send(self, targets: Tensor) -> None:
        targets = targets[:, self._joints]
        self._controls.send(self._zero + self._per_unit * targets if self._converts else targets)

    def encoders(self) -> Tensor:
        return encoders(self._env, self._robot)

    def limits(self, within_joint_limits: bool = False) -> list[tuple[float, float]]:
        """Of each joint's target, from the servos' control ranges."""
        ranges = self._robot.joint_pos_limits.tolist() if within_joint_limits else [UNLIMITED] * len(self._servos)
        return [
            intersection(own, *(item.value_range for item in servos))
            for own, servos in zip(ranges, self._servos, strict=True)
        ]

    def ranges(self, within_joint_limits: bool = False) -> list[list[float] | None]:
        return [bounds_or_none(limits) for limits in self.limits(within_joint_limits)]


class AffineAction(Action):
    """Sends offset + scale * action, with the action within plus or minus `clip`."""

    def __init__(self, env: Env, labels: tuple[str, ...], scale: PerName, offset: Tensor, clip: float | None) -> None:
        require(labels, "the selection has nothing to drive")
        require(clip is None or clip > 0, "clip must be positive")
        self.labels, self._scale, self._offset, self._clip = labels, _per_name(env, scale, labels), offset, clip

    def describe(self) -> dict[str, Any]:
        return {"scale": self._scale.tolist(), "offset": self._offset.tolist(), "clip": self._clip}

    def _scaled(self, action: Tensor) -> Tensor:
        return self._scale * (action if self._clip is None else action.clamp(-self._clip, self._clip))


class JointAction(AffineAction):
    def __init__(
        self, env: Env, robot: Selection, targets: JointTargets, scale: PerName, offset: list[float], clip: float | None
    ) -> None:
        super().__init__(env, robot.names["joint"], scale, _tensor(env, offset), clip)
        self.robot, self._targets, self.actuators = robot, targets, targets.actuators

    def __call__(self, action: Tensor) -> None:
        self._targets.send(self._offset + self._scaled(action))

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"target_range": self._targets.ranges()}

    def mirror(self, reflection: Reflection) -> Mirror:
        return reflection.joint_vel(self.robot).in_units(self._offset, self._scale)


class JointPositionAction(JointAction):
    """Position targets around those that hold the initial pose, in joint order. `scale` is in rad, or by pattern."""

    def __init__(self, env: Env, robot: Selection, scale: PerName = 1.0, clip: float | None = None) -> None:
        targets, stated = JointTargets(env, robot, "position"), robot.entity.stated_defaults
        offset = [stated.get(joint, held) for joint, held in zip(robot.ids["joint"], targets.initial, strict=True)]
        super().__init__(env, robot, targets, scale, offset, clip)

    def mirror(self, reflection: Reflection) -> Mirror:
        return reflection.joint_pos(self.robot).in_units(self._offset, self._scale)


class JointVelocityAction(JointAction):
    """Velocity targets around the initial ones, in joint order. `scale` is in rad/s, or by pattern."""

    def __init__(self, env: Env, robot: Selection, scale: PerName = 1.0, clip: float | None = None) -> None:
        targets = JointTargets(env, robot, "velocity")
        super().__init__(env, robot, targets, scale, targets.initial, clip)


class IncrementalJointPositionAction(JointAction):
    """Moves each position target by `scale` rad for an action of 1, within the joint's and the servo's range.

    It adds to the last `target`, which begins where the episode finds the joint, or to the joint's `position`.
    """

    def __init__(
        self,
        env: Env,
        robot: Selection,
        memory: Memory,
        scale: PerName = 0.05,
        clip: float | None = 1.0,
        relative_to: Literal["target", "position"] = "target",
    ) -> None:
        count = len(robot.ids["joint"])
        super().__init__(env, robot, JointTargets(env, robot, "position"), scale, [0.0] * count, clip)
        self._relative_to, self._step = relative_to, env.clock.step
        self._low, self._high = _tensor(env, self._targets.limits(within_joint_limits=True)).T
        self._last = memory.zeros("targets", count)

    @property
    def targets(self) -> Tensor:
        """(worlds, joints), rad."""
        return torch.where(self._step[:, None] == 0, self._targets.encoders(), self._last)

    def __call__(self, action: Tensor) -> None:
        start = self.targets if self._relative_to == "target" else self._targets.encoders()
        self._targets.send(self._last.copy_((start + self._scaled(action)).clamp(self._low, self._high)))

    def describe(self) -> dict[str, Any]:
        ranges = self._targets.ranges(within_joint_limits=True)
        return super().describe() | {"relative_to": self._relative_to, "target_range": ranges}


class ControlAction(AffineAction):
    """Any actuators' controls, in actuator order. `offset` and `scale` are in the controls' own unit.

    With `offset: initial`, an action of zero gives the controls of the initial state.
    """

    def __init__(
        self,
        env: Env,
        robot: Selection,
        scale: PerName = 1.0,
        offset: float | dict[str, float] | Literal["initial"] = 0.0,
        clip: float | None = None,
    ) -> None:
        self.actuators = robot.model_ids["actuator"]
        self._driven, self._controls = robot.actuators, Controls(env, robot.actuators)
        labels = tuple(
            name if len(item.columns) == 1 else f"{name}/{number}"
            for name, item in zip(robot.names["actuator"], robot.actuators, strict=True)
            for number in range(len(item.columns))
        )
        initial = _tensor(env, env.scene.initial_ctrl[self._controls.columns])
        super().__init__(env, labels, scale, initial if offset == "initial" else _per_name(env, offset, labels), clip)
        model = env.scene.model
        ranges = np.where(model.actuator_ctrllimited[:, None], model.actuator_ctrlrange, UNLIMITED)
        self._ranges = [bounds_or_none(limits) for limits in ranges[self._controls.columns].tolist()]

    def __call__(self, action: Tensor) -> None:
        self._controls.send(self._offset + self._scaled(action))

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"target_range": self._ranges}

    def mirror(self, reflection: Reflection) -> Mirror:
        return reflection.controls(self._driven).in_units(self._offset, self._scale)


def encoders(env: Env, robot: Selection) -> Tensor:
    """The joints' positions as a controller reads them."""
    bias = env.randomizer.applied("encoder_bias")
    return robot.joint_pos if bias is None else robot.joint_pos + bias[:, robot.qvel_ids]


def _per_name(env: Env, value: PerName, names: tuple[str, ...]) -> Tensor:
    values = np.full(len(names), np.nan)
    for pattern, number in (value if isinstance(value, dict) else {".*": value} if names else {}).items():
        values[find(pattern, names, "driven element")] = number
    missing = [name for name, number in zip(names, values, strict=True) if np.isnan(number)]
    require(not missing, f"no pattern gives a value for {', '.join(missing)}")
    return _tensor(env, values)


def _tensor(env: Env, values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float32, device=env.device)
