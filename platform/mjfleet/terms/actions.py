"""Ways for a policy to drive actuators."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mjfleet.env.actions import Action
from mjfleet.env.env import Env
from mjfleet.errors import require
from mjfleet.scene.names import as_index, find
from mjfleet.scene.selection import Selection
from mjfleet.sim.fields import position_servos


class AffineAction(Action):
    """ctrl = offset + scale * action, for each of some actuators."""

    def __init__(
        self,
        env: Env,
        labels: tuple[str, ...],
        actuators: np.ndarray,
        scale: Tensor,
        offset: Tensor,
        clip: float | None,
    ) -> None:
        require(labels, "the selection has nothing to drive")
        require(clip is None or clip > 0, "clip must be positive")
        self.labels, self.actuators = labels, actuators
        self._scene, self._columns = env.scene, as_index(actuators, env.device)
        self._scale, self._offset, self._clip = scale, offset, clip

    def __call__(self, action: Tensor) -> None:
        self._scene.ctrl[:, self._columns] = self._control(action)

    def describe(self) -> dict[str, Any]:
        return {"scale": self._scale.tolist(), "offset": self._offset.tolist(), "clip": self._clip}

    def _control(self, action: Tensor) -> Tensor:
        return self._offset + self._scale * (action if self._clip is None else action.clamp(-self._clip, self._clip))


class JointPositionAction(AffineAction):
    """Position targets around the default pose, in joint order. `scale` is in rad, or by joint pattern."""

    def __init__(
        self, env: Env, robot: Selection, scale: float | dict[str, float] = 1.0, clip: float | None = None
    ) -> None:
        names, actuators = robot.names["joint"], servos_of(env, robot)
        super().__init__(env, names, actuators, _per_name(env, scale, names), robot.default_joint_pos, clip)
        self._bias, self._dofs = env.randomizer.applied("encoder_bias"), robot.qvel_ids

    def _control(self, action: Tensor) -> Tensor:
        """A servo brings its encoder's reading to the target, and so misses by the bias."""
        targets = super()._control(action)
        return targets if self._bias is None else targets - self._bias[:, self._dofs]


class ControlAction(AffineAction):
    """Any actuators' controls, in actuator order: torques for motors. `offset` and `scale` are in their unit."""

    def __init__(
        self,
        env: Env,
        robot: Selection,
        scale: float | dict[str, float] = 1.0,
        offset: float | dict[str, float] = 0.0,
        clip: float | None = None,
    ) -> None:
        names, actuators = robot.names["actuator"], robot.model_ids["actuator"]
        super().__init__(env, names, actuators, _per_name(env, scale, names), _per_name(env, offset, names), clip)


def servos_of(env: Env, robot: Selection) -> np.ndarray:
    """The model ids of the actuators that take position targets for the selected joints."""
    actuators, model = robot.joint_actuators(), env.scene.model
    servos = position_servos(model) | env.scene.motors.explicit
    for name, actuator in zip(robot.names["joint"], actuators, strict=True):
        require(
            actuator >= 0 and servos[actuator] and model.actuator_gear[actuator, 0] == 1,
            f"joint {name!r} has no position servo of gear 1; add one under the entity's actuators, "
            "or leave the joint out with joint_names",
        )
    return actuators


def _per_name(env: Env, value: float | dict[str, float], names: tuple[str, ...]) -> Tensor:
    values = np.full(len(names), np.nan)
    for pattern, number in (value if isinstance(value, dict) else {".*": value} if names else {}).items():
        values[find(pattern, names, "driven element")] = number
    missing = [name for name, number in zip(names, values, strict=True) if np.isnan(number)]
    require(not missing, f"no pattern gives a value for {', '.join(missing)}")
    return torch.tensor(values, dtype=torch.float32, device=env.device)
