"""From drawn gains and strengths to every model field that stands for them."""

from collections.abc import Iterable, Sequence

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.env.randomization.sampler import Sampler
from mjfleet.scene.actuators.description import Actuator
from mjfleet.scene.scene import Scene
from mjfleet.sim.fields import gain_is_stiffness

_GAIN, _BIAS = 0, 1  # the rows of an actuator's parameters


class ActuatorFields:
    """The fields `kp` and `kd` suffice for plain servos and motors, and cost least. Others need whole rows."""

    def __init__(self, scene: Scene, samplers: Iterable[Sampler]) -> None:
        self._sim, model, actuators = scene.sim, scene.model, scene.actuators
        selected = {field: np.zeros(len(actuators), dtype=bool) for field in ("kp", "kd", "motor_strength")}
        for sampler in samplers:
            if sampler.cfg.field in selected:
                selected[sampler.cfg.field][sampler.element_ids] = True
        rows = np.stack([model.actuator_gainprm, model.actuator_biasprm], axis=1)
        powers = np.array([_powers_of_strength(model, item) for item in actuators]).reshape(rows.shape)
        plain = gain_is_stiffness(model)
        # A servo whose control is in a unit of its own, as the 0 to 255 of a gripper, keeps that unit.
        rescaled = selected["kp"] & ~plain
        velocity = selected["kd"] & np.array([item.control == "velocity" and not item.kp for item in actuators], bool)
        beyond_gains = (rows * powers != 0) & selected["motor_strength"][:, None, None]
        beyond_gains[:, _GAIN, 0] = beyond_gains[:, _BIAS, 2] = beyond_gains[plain, _BIAS, 1] = False
        self._whole_rows = beyond_gains.any() or rescaled.any() or rows[velocity | selected["kp"], _BIAS, 0].any()
        self._plain = not (self._whole_rows or velocity.any() or (powers[selected["motor_strength"], 0, 0] != 1).any())
        self._rows, self._powers = self._tensor(rows), self._tensor(powers)
        self._servos, self._velocity = self._tensor(selected["kp"]), self._tensor(velocity)
        self.stiffness = self._tensor(np.where(rescaled, -rows[:, _BIAS, 1], rows[:, _GAIN, 0]))
        """The nominal value of the parameter `kp`."""
        self._shared_limits = {
            field: self._tensor(members / np.maximum(1, members.sum(axis=0)))
            for field, members in _under_shared_limits(model, actuators).items()
            if members[selected["motor_strength"]].any()
        }

    def __call__(self, drawn: dict[str, Tensor], variants: Tensor) -> dict[str, Tensor]:
        """`drawn` has (worlds, actuators) values of any of `kp`, `kd` and `motor_strength`."""
        if not drawn:
            return {}
        fields = self._gains(drawn, variants) if self._plain else self._rows_of(drawn, len(variants))
        if (strength := drawn.get("motor_strength")) is not None:
            fields["actuator_forcerange"] = (
                self._sim.nominal_view("actuator_forcerange", variants) * strength[..., None]
            )
            for field, shares in self._shared_limits.items():  # these follow the mean of their actuators
                fields[field] = self._sim.nominal_view(field, variants) * (1 + (strength - 1) @ shares)[..., None]
        return fields

    def _gains(self, drawn: dict[str, Tensor], variants: Tensor) -> dict[str, Tensor]:
        if (strength := drawn.get("motor_strength")) is None:
            return dict(drawn)
        return {name: drawn.get(name, self._sim.nominal_view(name, variants)) * strength for name in ("kp", "kd")}

    def _rows_of(self, drawn: dict[str, Tensor], worlds: int) -> dict[str, Tensor]:
        rows = self._rows.repeat(worlds, 1, 1, 1)
        gain, bias = rows.unbind(2)
        # What the control asks for stays the same: the gain and the constant bias move with the servo's gain.
        factor = torch.ones_like(gain[..., 0])
        if "kp" in drawn:
            factor = torch.where(self._servos, drawn["kp"] / self.stiffness, factor)
            bias[..., 1] *= factor
        if "kd" in drawn:
            factor = torch.where(self._velocity, drawn["kd"] / -bias[..., 2], factor)
            bias[..., 2] = -drawn["kd"]
        rows[..., 0] *= factor[..., None]
        if "motor_strength" in drawn:
            rows *= drawn["motor_strength"][..., None, None] ** self._powers
        whole = {"actuator_gainprm": gain, "actuator_biasprm": bias} if self._whole_rows else {}
        return whole | {"kp": gain[..., 0], "kd": -bias[..., 2]}

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=self._sim.device)


def _under_shared_limits(model: mujoco.MjModel, actuators: Sequence[Actuator]) -> dict[str, np.ndarray]:
    """For each field of limits, whether each actuator is under each joint's or tendon's."""
    joints, tendons = (np.zeros((len(actuators), count), dtype=bool) for count in (model.njnt, model.ntendon))
    for item in actuators:
        target = model.actuator_trnid[item.id, 0]
        joints[item.id, list(item.joints)] = True
        if item.transmission == "tendon":
            tendons[item.id, target] = True
    joints, tendons = joints & model.jnt_actfrclimited, tendons & model.tendon_actfrclimited
    return {"jnt_actfrcrange": joints, "tendon_actfrcrange": tendons}


def _powers_of_strength(model: mujoco.MjModel, actuator: Actuator) -> np.ndarray:
    """The power of a factor on the force by which each gain and bias parameter changes."""
    powers = np.zeros((2, mujoco.mjNGAIN))
    if actuator.control == "muscle":  # its peak force, or else the scale that gives it; the passive force stays
        powers[_GAIN, 2 if model.actuator_gainprm[actuator.id, 2] >= 0 else 3] = 1
    elif actuator.dynamics == "dcmotor":  # the resistance
        powers[_GAIN, 0] = -1
    else:
        powers[:, :3] = 1
    return powers
