"""Actuators that a config adds to an entity's joints."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import mujoco

from mjfleet.errors import require
from mjfleet.scene.names import Patterns, find

log = logging.getLogger(__name__)

SCALAR_JOINTS = (int(mujoco.mjtJoint.mjJNT_HINGE), int(mujoco.mjtJoint.mjJNT_SLIDE))
_ON_A_JOINT = (mujoco.mjtTrn.mjTRN_JOINT, mujoco.mjtTrn.mjTRN_JOINTINPARENT)


@dataclass(frozen=True)
class ActuatorCfg:
    """One actuator for each matching joint, named after it. Units are a hinge's; a slide has N and m."""

    joint_names: Patterns
    type: Literal["position", "velocity", "motor", "pd", "dc_motor", "custom"] = "position"
    """`position` and `velocity` are MuJoCo's own servos. For a `motor`, the control is the torque. `pd` takes a
    position target too, but computes the torque outside MuJoCo, and `dc_motor` limits that by speed. For `custom`,
    `func` computes it."""
    kp: float = 0.0  # N m/rad
    kd: float = 0.0  # N m s/rad; the one gain of a `velocity` servo
    effort_limit: float | None = None  # N m
    armature: float | None = None  # kg m^2; replaces the joint's own
    velocity_limit: float | None = None
    """rad/s at which a `dc_motor` has no torque left."""
    stall_effort: float | None = None
    """N m of a `dc_motor` at rest, before `effort_limit` cuts it. By default, that limit."""
    func: str | Callable[..., Any] | None = None
    """A control law, as a term: `f(env, motors)`, or a class `cls(env, motors)`, gives torques before each substep."""
    params: dict[str, Any] = field(default_factory=dict)
    gains: dict[str, float] = field(default_factory=dict)
    """The law's numbers besides `kp` and `kd`. Each world and joint has its own copy, open to randomization."""
    control: Literal["position", "velocity", "force"] | None = None
    """What the law's target means. By default, a position."""

    def __post_init__(self) -> None:
        if self.type == "motor":
            require(self.kp == self.kd == 0, "a motor has no kp or kd; use type: position")
        elif self.type == "velocity":
            require(self.kp == 0 < self.kd, "a velocity servo takes a positive kd, in N m s/rad, and no kp")
        elif self.type == "custom":
            require(self.func is not None, "type: custom needs func, the control law")
            require(min(self.kp, self.kd) >= 0, "kp and kd must not be negative")
        else:
            require(self.kp > 0 and self.kd >= 0, "kp must be positive, and kd not negative")
        has_law = self.func or self.params or self.gains or self.control
        require(self.type == "custom" or not has_law, "func, params, gains and control need type: custom")
        require(self.effort_limit is None or self.effort_limit > 0, "effort_limit must be positive")
        require(self.armature is None or self.armature >= 0, "armature must not be negative")
        if self.type == "dc_motor":
            figures = (self.effort_limit, self.velocity_limit, self.stall_effort or 1)
            require(all((x or 0) > 0 for x in figures), "a dc_motor needs a positive effort_limit and velocity_limit")
        else:
            require(self.velocity_limit is self.stall_effort is None, "velocity_limit and stall_effort need dc_motor")

    @property
    def explicit(self) -> bool:
        return self.type in ("pd", "dc_motor", "custom")

    def add_to(self, spec: mujoco.MjSpec) -> None:
        joints = [joint for joint in spec.joints if joint.type in SCALAR_JOINTS]
        driven = {item.target for item in spec.actuators if item.trntype in _ON_A_JOINT}
        chosen = [joints[index] for index in find(self.joint_names, [joint.name for joint in joints], "joint")]
        for joint in chosen:
            require(
                joint.name not in driven,
                f"joint {joint.name!r} has an actuator already. To replace the model's own, set own_actuators: false.",
            )
            self._add_actuator(spec, joint.name)
            if self.armature is not None:
                joint.armature = self.armature
        if weaker := [joint.name for joint in chosen if _joint_effort(joint) < (self.effort_limit or 0)]:
            message = "effort_limit=%g is more than the model allows %s, and the model's limit holds."
            log.warning(message, self.effort_limit, ", ".join(weaker))

    def _add_actuator(self, spec: mujoco.MjSpec, joint: str) -> None:
        actuator = spec.add_actuator(name=joint, target=joint, trntype=mujoco.mjtTrn.mjTRN_JOINT)
        # A new actuator inherits the file's top-level defaults, which are for the file's own.
        blank = mujoco.MjSpec()
        for setting in _INHERITED:
            setattr(actuator, setting, getattr(blank.default.actuator, setting))
        if self.type == "position":
            actuator.set_to_position(kp=self.kp, kv=self.kd)
        elif self.type == "velocity":
            actuator.set_to_velocity(kv=self.kd)
        # It has no control range: targets beyond the joint's are how a soft servo pushes hard near a limit.
        if self.effort_limit is not None:
            actuator.forcelimited, actuator.forcerange = True, (-self.effort_limit, self.effort_limit)


_INHERITED = (
    *("gaintype", "gainprm", "biastype", "biasprm", "dyntype", "dynprm", "actdim", "actearly", "gear", "group"),
    *("ctrllimited", "ctrlrange", "forcelimited", "forcerange", "actlimited", "actrange", "inheritrange"),
    *("armature", "damping", "delay", "nsample"),
)


def _joint_effort(joint: mujoco.MjsJoint) -> float:
    low, high = joint.actfrcrange
    return max(-low, high) if low < high and joint.actfrclimited != mujoco.mjtLimited.mjLIMITED_FALSE else float("inf")
