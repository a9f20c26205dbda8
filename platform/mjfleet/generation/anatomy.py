"""What can be told about a robot from its model alone, as a start for a task."""

import copy
import itertools

import mujoco
import numpy as np

from mjfleet.errors import require
from mjfleet.scene.actuators.cfg import SCALAR_JOINTS, ActuatorCfg
from mjfleet.scene.assembly.loading import is_floating
from mjfleet.sim.fields import gain_is_stiffness

_CORNERS = np.array(list(itertools.product((-1, 1), repeat=3)))
_GRAVITY = 9.81  # m/s^2


class Anatomy:
    """`model` has a name for every element. Its first body is the robot's root, and other trees are props."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self.model, self.floating, self._data = model, is_floating(model, 1), mujoco.MjData(model)
        direct = np.flatnonzero(model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT)
        on_root = (model.jnt_bodyid == 1) & ~np.isin(np.arange(model.njnt), model.actuator_trnid[direct, 0])
        slides = on_root & (model.jnt_type == mujoco.mjtJoint.mjJNT_SLIDE)
        self.planar = slides.sum() >= 2
        """The root moves on passive slides, as in a model that is held in a plane."""
        self.joints = np.flatnonzero(np.isin(model.jnt_type, SCALAR_JOINTS) & ~(on_root & self.planar))
        servos = [i for i in direct if gain_is_stiffness(model)[i] and model.actuator_gear[i, 0] == 1]
        servos = servos if 2 * len(servos) > model.nu else []  # a torque arm with one servo finger is no servo arm
        free = self.joints[~np.isin(self.joints, model.eq_obj1id[model.eq_type == mujoco.mjtEq.mjEQ_JOINT])]
        self.driven = np.intersect1d(model.actuator_trnid[servos, 0], self.joints) if model.nu else free
        """The joints that take position targets: those with a servo or, without any actuator, all that can have one."""
        self.idle = [model.actuator(i).name for i in range(model.nu) if servos and i not in servos]
        keys = [model.key(i).name for i in range(model.nkey) if model.key(i).name]
        self.keyframe = next((name for name in ("home", "stand", "init", *keys) if name in keys), None)
        if self.keyframe:
            self._data.qpos[:] = model.key(self.keyframe).qpos
        self.joint_pos: dict[str, float] = {}
        """For joints that would start outside their range, and those that make up for them."""
        for joint in self.joints[model.jnt_limited[self.joints]]:
            self._bring_within_range(joint)
        mujoco.mj_kinematics(model, self._data)
        self.stands = self.floating or (self.planar and np.abs(self._data.xaxis[slides, 2]).max() > 0.5)
        """Whether it needs ground, which a swimmer does not."""
        own = model.body_rootid == 1
        self.size = max(np.linalg.norm(self._data.xipos[own] - self._data.xpos[1], axis=1).max(), 0.05)  # m
        self.height, self.floor = self._heights()
        """m from the root down to the robot's lowest point, and the z of the model's own floor, if it has one."""

    @property
    def mobile(self) -> bool:
        return self.floating or self.planar

    @property
    def start(self) -> list[float] | None:
        """Where a floating root is just clear of the ground, unless a keyframe has a sound place for it."""
        (x, y, z), lowest = self._data.xpos[1].tolist(), (self.floor or 0.0) + self.height
        placed = not self.floating or (self.keyframe and z > lowest - 0.1 * self.size)
        return None if placed else [x, y, lowest + 0.01]

    @property
    def min_height(self) -> float | None:
        """A root that is on the ground anyway, as a URDF's `base_footprint` is, tells nothing by its height."""
        return (self.floor or 0.0) + 0.4 * self.height if self.height > 0.2 * self.size else None

    def require_usable(self) -> None:
        model, trees = self.model, self.model.body_rootid[self.model.jnt_bodyid[self.joints]]
        require(len(self.driven) or model.nu, "it has no actuator, and no hinge or slide to put one on")
        require(self.mobile or len(self.joints), "it has a fixed base, and no hinge or slide to reach with")
        root = int(np.bincount(trees).argmax()) if len(trees) else 1
        require(
            root == 1 or not (self.mobile or is_floating(model, root)),
            f"its first body, {model.body(1).name!r}, is taken as the root, but the robot seems to be "
            f"{model.body(root).name!r}. Put the robot first in <worldbody>.",
        )
        require(
            not self.mobile or self._data.xmat[1, 8] > 0.7,
            f"the z axis of its root, {model.body(1).name!r}, does not point up, and velocity tracking measures tilt "
            "and speed in that frame. Put the robot in a base body with z up and x forward.",
        )

    def names(self, joints: np.ndarray) -> list[str]:
        return [self.model.joint(i).name for i in joints]

    def servos(self, timestep: float) -> dict[str, ActuatorCfg]:
        """Stiff enough that a leg carries the robot's weight, and an arm its own, with little sag."""
        model, size = self.model, self.size
        torque = model.body_mass.sum() * _GRAVITY * size * (1 if self.mobile else 5)
        servos = {}
        for name, kind, kp in (("hinges", SCALAR_JOINTS[0], torque), ("slides", SCALAR_JOINTS[1], torque / size**2)):
            if len(joints := self.driven[model.jnt_type[self.driven] == kind]):
                kd = kp * (0.02 if self.mobile else 0.05)
                # A rotor's inertia keeps the lightest link from ringing faster than the timestep can follow.
                armature = None if model.dof_armature[model.jnt_dofadr[joints]].all() else kd * timestep
                servos[name] = ActuatorCfg(tuple(self.names(joints)), kp=kp, kd=kd, armature=armature)
        return servos

    def _heights(self) -> tuple[float, float | None]:
        model, data, root = copy.copy(self.model), self._data, self._data.xpos[1]
        own = model.body_rootid[model.geom_bodyid] == 1
        corners = model.geom_aabb[own, None, :3] + _CORNERS * model.geom_aabb[own, None, 3:]
        heights = data.geom_xpos[own, 2:] + (corners * data.geom_xmat[own, None, 6:]).sum(axis=-1)
        # A ray from above the robot, which sees the static, solid geoms alone.
        solid = ~own & (model.body_weldid[model.geom_bodyid] == 0) & (model.geom_contype | model.geom_conaffinity != 0)
        model.geom_group[:], model.geom_rgba[:, 3], model.geom_matid[:] = solid, 1.0, -1
        top, groups = heights.max(initial=root[2]) + self.size, np.array([0, 1, 0, 0, 0, 0], dtype=np.uint8)
        drop = mujoco.mj_ray(model, data, [*root[:2], top], [0, 0, -1], groups, 1, -1, np.zeros(1, np.int32))
        return float(root[2] - heights.min(initial=root[2])), None if drop < 0 else float(top - drop)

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
                inner = model.jnt_range[hip] + np.ptp(model.jnt_range[hip]) * np.array([0.1, -0.1])  # room to move
                angles[hip] = np.clip(angle, *inner) if model.jnt_limited[hip] else angle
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
