"""What can be told about a robot from its model alone, as a start for a task."""

import itertools

import mujoco
import numpy as np

from mjfleet.scene.actuators import SCALAR_JOINTS, ActuatorCfg
from mjfleet.scene.loading import is_floating
from mjfleet.sim.fields import position_servos

_CORNERS = np.array(list(itertools.product((-1, 1), repeat=3)))
_GRAVITY = 9.81  # m/s^2


class Anatomy:
    """`model` is the robot alone, with a name for every element."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self.model, self.floating = model, is_floating(model, 1)
        direct = np.flatnonzero(model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT)
        on_root = (model.jnt_bodyid == 1) & ~np.isin(np.arange(model.njnt), model.actuator_trnid[direct, 0])
        self.planar = (on_root & (model.jnt_type == mujoco.mjtJoint.mjJNT_SLIDE)).sum() >= 2
        """The root moves on passive slides, as in a model that is held in a plane."""
        self.joints = np.flatnonzero(np.isin(model.jnt_type, SCALAR_JOINTS) & ~(on_root & self.planar))
        servos = [i for i in direct if position_servos(model)[i] and model.actuator_gear[i, 0] == 1]
        free = self.joints[~np.isin(self.joints, model.eq_obj1id[model.eq_type == mujoco.mjtEq.mjEQ_JOINT])]
        self.driven = np.intersect1d(model.actuator_trnid[servos, 0], self.joints) if model.nu else free
        """The joints that take position targets: those with a servo or, without any actuator, all that can have one."""
        self.has_floor = bool((model.geom_bodyid == 0)[model.geom_contype | model.geom_conaffinity != 0].any())
        keys = [model.key(i).name for i in range(model.nkey) if model.key(i).name]
        self.keyframe = next((name for name in ("home", "stand", "init", *keys) if name in keys), None)
        self._data = data = mujoco.MjData(model)
        self.joint_pos: dict[str, float] = {}
        """For joints that would start outside their range, and those that make up for them."""
        if self.keyframe:
            data.qpos[:] = model.key(self.keyframe).qpos
        for joint in self.joints[model.jnt_limited[self.joints]]:
            self._bring_within_range(joint)
        mujoco.mj_kinematics(model, data)

    @property
    def mobile(self) -> bool:
        return self.floating or self.planar

    def names(self, joints: np.ndarray) -> list[str]:
        return [self.model.joint(i).name for i in joints]

    @property
    def height(self) -> float:
        """m from the root down to the lowest point of the robot."""
        model, data, own = self.model, self._data, self.model.geom_bodyid > 0
        corners = model.geom_aabb[own, None, :3] + _CORNERS * model.geom_aabb[own, None, 3:]
        heights = data.geom_xpos[own, 2:] + (corners * data.geom_xmat[own, None, 6:]).sum(axis=-1)
        return float(data.xpos[1, 2] - heights.min(initial=data.xpos[1, 2]))

    def servos(self, timestep: float) -> dict[str, ActuatorCfg]:
        """Stiff enough that a leg carries the robot's weight, and an arm its own, with little sag."""
        model, size = self.model, max(np.linalg.norm(self._data.xipos[1:] - self._data.xpos[1], axis=1).max(), 0.05)
        torque = model.body_mass.sum() * _GRAVITY * size * (1 if self.mobile else 5)
        servos = {}
        for name, kind, kp in (("hinges", SCALAR_JOINTS[0], torque), ("slides", SCALAR_JOINTS[1], torque / size**2)):
            if len(joints := self.driven[model.jnt_type[self.driven] == kind]):
                kd = kp * (0.02 if self.mobile else 0.05)
                # A rotor's inertia keeps the lightest link from ringing faster than the timestep can follow.
                armature = None if model.dof_armature[model.jnt_dofadr[joints]].all() else kd * timestep
                servos[name] = ActuatorCfg(tuple(self.names(joints)), kp=kp, kd=kd, armature=armature)
        return servos

    def _bring_within_range(self, joint: int) -> None:
        """To its middle. If it is a knee, the hip turns back by half, which keeps the foot under the hip."""
        model, data, (low, high) = self.model, self._data, self.model.jnt_range[joint]
        if low - 1e-3 <= data.qpos[model.jnt_qposadr[joint]] <= high + 1e-3:
            return
        mujoco.mj_kinematics(model, data)
        angles = {joint: (low + high) / 2}
        for hip in self.joints[model.jnt_bodyid[self.joints] == model.body_parentid[model.jnt_bodyid[joint]]]:
            if self.mobile and abs(along := data.xaxis[hip] @ data.xaxis[joint]) > 0.99:
                angle = data.qpos[model.jnt_qposadr[hip]] - along * angles[joint] / 2
                angles[hip] = np.clip(angle, *model.jnt_range[hip]) if model.jnt_limited[hip] else angle
        for index, angle in angles.items():
            data.qpos[model.jnt_qposadr[index]] = self.joint_pos[model.joint(index).name] = float(angle)

    def hand(self) -> int:
        """The body that the most joints move, and of those the outermost that is no passive finger."""
        model, driven = self.model, self.driven if len(self.driven) else self.joints
        scores = [(0, 0, 0)]
        for body in range(1, model.nbody):
            own, (moved, passive, depth) = np.flatnonzero(model.jnt_bodyid == body), scores[model.body_parentid[body]]
            scores.append((moved + np.isin(own, driven).sum(), passive - (~np.isin(own, driven)).sum(), depth + 1))
        return max(range(1, model.nbody), key=lambda body: scores[body])
