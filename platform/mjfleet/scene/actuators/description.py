"""The one description of an actuator, read from the compiled model.

MJCF's shortcuts leave no trace in a model, so an actuator is known by its force, which for all but muscles,
DC motors and orientation servos is `gain * control + bias0 + bias1 * length + bias2 * velocity`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import mujoco
import numpy as np

from mjfleet.scene.actuators.cfg import SCALAR_JOINTS, ActuatorCfg

Control = Literal["position", "velocity", "force", "voltage", "damping", "adhesion", "muscle", "orientation", "other"]
Range = tuple[float, float]

UNLIMITED = (-math.inf, math.inf)

_TRN, _GAIN, _BIAS, _DYN = mujoco.mjtTrn, mujoco.mjtGain, mujoco.mjtBias, mujoco.mjtDyn
_DC_INPUTS: tuple[Control, ...] = ("voltage", "position", "velocity")


@dataclass(frozen=True)
class Actuator:
    """Figures hold at what it drives, after the gear: for a hinge they are in rad and N m."""

    id: int
    name: str
    columns: tuple[int, ...]
    """Its place in `ctrl`. Only an orientation servo has several."""
    control: Control
    """What its control asks for."""
    transmission: str
    """`joint`, `tendon`, `site`, `body` or `slidercrank`."""
    target: str
    joint: int | None
    """The model id of the hinge or slide that it sits on, if it does."""
    joints: tuple[int, ...]
    """All hinges and slides that it moves. A thruster has none."""
    gear: float
    kp: float
    kd: float
    ctrl_zero: float
    ctrl_per_unit: float
    """A position, velocity or force x is asked for by the control `ctrl_zero + ctrl_per_unit * x`."""
    dynamics: str
    """What lies between the control and the force: `none`, `filter`, `filterexact`, `integrator`, `muscle`, ..."""
    time_constant: float  # s, of a filter
    delay: float  # s
    ctrl_range: Range
    activation_range: Range
    force_range: Range
    """Its own limit."""
    shared_force_range: Range
    """The limit on the sum over the actuators of its joint or tendon."""
    law: ActuatorCfg | None = None
    """Its config, if the torque is computed outside MuJoCo."""

    def ctrl_for(self, value: float) -> float:
        return self.ctrl_zero + self.ctrl_per_unit * value

    def value_of(self, ctrl: float) -> float:
        return (ctrl - self.ctrl_zero) / self.ctrl_per_unit

    @property
    def value_range(self) -> Range:
        """The positions, velocities or forces that can be asked for."""
        filtered = self.dynamics.startswith("filter")
        low, high = intersection(self.ctrl_range, self.activation_range if filtered else UNLIMITED)
        return _ordered(self.value_of(low), self.value_of(high))

    @property
    def effort_range(self) -> Range:
        """What it can exert, under all limits together."""
        by_control = self.value_range if self.control == "force" else UNLIMITED
        return intersection(self.force_range, self.shared_force_range, by_control)

    @property
    def effort_limit(self) -> float:
        return max(map(abs, self.effort_range))


class _Response(NamedTuple):
    """Before the gear."""

    control: Control
    kp: float = 0.0
    kd: float = 0.0
    ctrl_zero: float = 0.0
    ctrl_per_unit: float = 1.0


def describe_actuators(model: mujoco.MjModel, added: Mapping[str, ActuatorCfg] | None = None) -> tuple[Actuator, ...]:
    """In the model's order. `added` has the configs that actuators came from, by their name."""
    actuators = [_describe(model, index) for index in range(model.nactuator)]
    laws = {name: cfg for name, cfg in (added or {}).items() if cfg.explicit}
    return tuple(_with_law(item, laws[item.name]) if item.name in laws else item for item in actuators)


def intersection(*ranges: Range) -> Range:
    return max(low for low, _ in ranges), min(high for _, high in ranges)


def bounds_or_none(bounds: Range) -> list[float] | None:
    """For JSON, which has no infinity."""
    return list(bounds) if all(map(math.isfinite, bounds)) else None


def _with_law(motor: Actuator, cfg: ActuatorCfg) -> Actuator:
    return replace(motor, control=cfg.control or "position", kp=cfg.kp, kd=cfg.kd, law=cfg)


def _describe(model: mujoco.MjModel, index: int) -> Actuator:
    transmission, target, joints = _transmission(model, index)
    target_id, first = int(model.actuator_trnid[index, 0]), int(model.actuator_ctrladr[index])
    direct = transmission == "joint" and model.jnt_type[target_id] in SCALAR_JOINTS
    gears = model.actuator_gear[model.actuator_outadr[index]]
    gear = float(gears[0] if direct or transmission in ("tendon", "slidercrank") else np.linalg.norm(gears))
    response = _response(model, index) if gear else _Response("other")
    to_target = {"position": gear, "velocity": gear, "force": 1 / (gear or 1)}.get(response.control, 1.0)
    dynamics = _DYN(model.actuator_dyntype[index]).name.removeprefix("mjDYN_").lower()
    shared = UNLIMITED
    if direct:
        shared = _range(model.jnt_actfrclimited, model.jnt_actfrcrange, target_id)
    elif transmission == "tendon":  # MuJoCo applies a tendon's limit before the gear
        shared = _range(model.tendon_actfrclimited, model.tendon_actfrcrange, target_id, gear)
    force_range = _range(model.actuator_forcelimited, model.actuator_forcerange, index, gear)
    return Actuator(
        id=index,
        name=mujoco.mj_id2name(model, mujoco.mjtObj.mjOBJ_ACTUATOR, index) or "",
        columns=tuple(range(first, first + model.actuator_ctrlnum[index])),
        control=response.control,
        transmission=transmission,
        target=target,
        joint=target_id if direct else None,
        joints=tuple(sorted(joint for joint in joints if model.jnt_type[joint] in SCALAR_JOINTS)),
        gear=gear,
        kp=response.kp * gear**2,
        kd=response.kd * gear**2,
        ctrl_zero=response.ctrl_zero,
        ctrl_per_unit=response.ctrl_per_unit * to_target,
        dynamics=dynamics,
        time_constant=float(model.actuator_dynprm[index, 0]) if dynamics.startswith("filter") else 0.0,
        delay=float(model.actuator_delay[index]),
        ctrl_range=_range(model.actuator_ctrllimited, model.actuator_ctrlrange, first),
        activation_range=_range(model.actuator_actlimited, model.actuator_actrange, index),
        force_range=force_range,
        shared_force_range=shared,
    )


def _response(model: mujoco.MjModel, index: int) -> _Response:
    gain_type, bias_type = model.actuator_gaintype[index], model.actuator_biastype[index]
    dynamics, gains = model.actuator_dyntype[index], model.actuator_gainprm[index].tolist()
    gain, (offset, stiffness, damping) = gains[0], (0.0 - model.actuator_biasprm[index, :3]).tolist()
    if model.actuator_plugin[index] >= 0 or dynamics == _DYN.mjDYN_USER:
        return _Response("other")
    if model.actuator_trntype[index] == _TRN.mjTRN_BODY:
        return _Response("adhesion")
    if gain_type == _GAIN.mjGAIN_MUSCLE:
        return _Response("muscle")
    if gain_type == _GAIN.mjGAIN_SO3:
        return _Response("orientation", gain, damping)
    if gain_type == _GAIN.mjGAIN_DCMOTOR:
        return _dc_motor_response(gains)
    if gain_type == _GAIN.mjGAIN_AFFINE and any(gains[1:3]):
        return _Response("damping" if gains[:2] == [0, 0] else "other")
    if gain_type == _GAIN.mjGAIN_USER or bias_type not in (_BIAS.mjBIAS_NONE, _BIAS.mjBIAS_AFFINE) or not gain:
        return _Response("other")
    if bias_type == _BIAS.mjBIAS_NONE:
        offset = stiffness = damping = 0.0
    if dynamics == _DYN.mjDYN_INTEGRATOR:  # on a position servo, the control is the speed of its target
        return _Response("velocity", stiffness, damping, 0.0, stiffness / gain) if stiffness > 0 else _Response("other")
    if stiffness > 0:
        return _Response("position", stiffness, damping, offset / gain, stiffness / gain)
    if stiffness == 0 and damping > 0:
        return _Response("velocity", 0.0, damping, offset / gain, damping / gain)
    return _Response("other") if stiffness or damping else _Response("force", 0.0, 0.0, offset / gain, 1 / gain)


def _dc_motor_response(gains: list[float]) -> _Response:
    """Its controller gives volts, and back-EMF adds to the damping."""
    resistance, constant, _, _, kp, _, kd, _, mode, *_ = gains
    control, per_volt = _DC_INPUTS[int(mode)], constant / resistance
    volts_per_speed = {"position": kd, "velocity": kp}.get(control, 0.0) + constant
    return _Response(control, per_volt * kp * (control == "position"), per_volt * volts_per_speed)


def _transmission(model: mujoco.MjModel, index: int) -> tuple[str, str, set[int]]:
    """Its kind, the name of its target, and the joints that it moves."""
    kind, (target, other) = model.actuator_trntype[index], model.actuator_trnid[index].tolist()
    if kind in (_TRN.mjTRN_JOINT, _TRN.mjTRN_JOINTINPARENT) or (kind == _TRN.mjTRN_SO3 and other < 0):
        return "joint", model.joint(target).name, {target}
    if kind == _TRN.mjTRN_TENDON:
        return "tendon", model.tendon(target).name, _tendon_joints(model, target)
    if kind == _TRN.mjTRN_BODY:
        return "body", model.body(target).name, set()
    joints = _joints_between(model, model.site_bodyid[[target, other]].tolist()) if other >= 0 else set()
    return "slidercrank" if kind == _TRN.mjTRN_SLIDERCRANK else "site", model.site(target).name, joints


def _tendon_joints(model: mujoco.MjModel, tendon: int) -> set[int]:
    path = slice(model.tendon_adr[tendon], model.tendon_adr[tendon] + model.tendon_num[tendon])
    kinds, objects = model.wrap_type[path], model.wrap_objid[path]
    sites = objects[kinds == mujoco.mjtWrap.mjWRAP_SITE]
    geoms = objects[kinds >= int(mujoco.mjtWrap.mjWRAP_SPHERE)]
    bodies = [*model.site_bodyid[sites].tolist(), *model.geom_bodyid[geoms].tolist()]
    return set(objects[kinds == mujoco.mjtWrap.mjWRAP_JOINT].tolist()) | _joints_between(model, bodies)


def _joints_between(model: mujoco.MjModel, bodies: list[int]) -> set[int]:
    """The joints that move some of these bodies, but not all."""
    chains = []
    for body in bodies:
        ancestors = []
        while body:
            ancestors.append(body)
            body = model.body_parentid[body]
        chains.append(set(np.flatnonzero(np.isin(model.jnt_bodyid, ancestors)).tolist()))
    return set.union(*chains) - set.intersection(*chains) if chains else set()


def _range(limited: np.ndarray, ranges: np.ndarray, index: int, factor: float = 1.0) -> Range:
    return _ordered(*(factor * ranges[index]).tolist()) if limited[index] else UNLIMITED


def _ordered(one: float, other: float) -> Range:
    return min(one, other), max(one, other)
