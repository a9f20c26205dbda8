"""Actuators that a config adds to an entity's joints."""

from dataclasses import dataclass
from typing import Literal

import mujoco

from mjfleet.errors import require
from mjfleet.scene.names import Patterns, find

SCALAR_JOINTS = (mujoco.mjtJoint.mjJNT_HINGE, mujoco.mjtJoint.mjJNT_SLIDE)


@dataclass(frozen=True)
class ActuatorCfg:
    """One actuator for each matching joint, named after it. Units are a hinge's; a slide has N and m."""

    joint_names: Patterns
    type: Literal["position", "motor", "pd", "dc_motor"] = "position"
    """`position` is MuJoCo's own servo. For a `motor`, the control is the torque. `pd` takes a position
    target too, but computes the torque outside MuJoCo, and `dc_motor` limits that by speed."""
    kp: float = 0.0  # N m/rad
    kd: float = 0.0  # N m s/rad
    effort_limit: float | None = None  # N m
    armature: float | None = None  # kg m^2; replaces the joint's own
    velocity_limit: float | None = None
    """rad/s at which a `dc_motor` has no torque left."""
    stall_effort: float | None = None
    """N m of a `dc_motor` at rest, before `effort_limit` cuts it. By default, that limit."""

    def __post_init__(self) -> None:
        if self.type == "motor":
            require(self.kp == self.kd == 0, "a motor has no kp or kd; use type: position")
        else:
            require(self.kp > 0 and self.kd >= 0, "kp must be positive, and kd not negative")
        require(self.effort_limit is None or self.effort_limit > 0, "effort_limit must be positive")
        require(self.armature is None or self.armature >= 0, "armature must not be negative")
        if self.type == "dc_motor":
            figures = (self.effort_limit, self.velocity_limit, self.stall_effort or 1)
            require(all((x or 0) > 0 for x in figures), "a dc_motor needs a positive effort_limit and velocity_limit")
        else:
            require(self.velocity_limit is self.stall_effort is None, "velocity_limit and stall_effort need dc_motor")

    @property
    def explicit(self) -> bool:
        return self.type in ("pd", "dc_motor")

    def add_to(self, spec: mujoco.MjSpec) -> None:
        joints = [joint for joint in spec.joints if joint.type in SCALAR_JOINTS]
        driven = {item.target for item in spec.actuators if item.trntype == mujoco.mjtTrn.mjTRN_JOINT}
        for index in find(self.joint_names, [joint.name for joint in joints], "joint"):
            joint = joints[index]
            require(joint.name not in driven, f"joint {joint.name!r} has an actuator already")
            actuator = spec.add_actuator(name=joint.name, target=joint.name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
            # Each attribute is set, because a new actuator inherits the file's top-level defaults.
            actuator.set_to_motor()
            actuator.gear[0] = 1.0
            if self.type == "position":
                actuator.set_to_position(kp=self.kp, kv=self.kd)
            # Targets may lie beyond the joint's range: that is how a soft servo pushes hard near a limit.
            actuator.ctrllimited = mujoco.mjtLimited.mjLIMITED_FALSE
            actuator.forcelimited = int(self.effort_limit is not None)
            if self.effort_limit is not None:
                actuator.forcerange = (-self.effort_limit, self.effort_limit)
            if self.armature is not None:
                joint.armature = self.armature
