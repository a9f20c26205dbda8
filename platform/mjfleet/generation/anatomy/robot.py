"""What can be told about any robot from its model alone: its base, size, pose and ground."""

import copy

import mujoco
import numpy as np

from mjfleet.generation.anatomy.joints import GRAVITY, chain, is_hinge, joints_to, limits, movable_joints, subtree
from mjfleet.scene.actuators.cfg import SCALAR_JOINTS
from mjfleet.scene.actuators.description import describe_actuators
from mjfleet.scene.couplings import Couplings
from mjfleet.scene.parts.initial_state import is_floating, keyframe_data
from mjfleet.scene.parts.outlines import Outline, outline, solid_geoms


class Anatomy:
    """`model` has a name for every element. The robot is one of its trees, and `data` holds it in its start pose."""

    def __init__(self, model: mujoco.MjModel, level: bool = False) -> None:
        """With `level`, a free root starts with the world's axes, however the file has it."""
        self.model, self.data = model, mujoco.MjData(model)
        self.actuators, self._couplings = describe_actuators(model), Couplings(model)
        self.followers = set(self._couplings.followers.tolist())
        """The joints that an equality sets."""
        self.joint_equalities = model.eq_active0 & (model.eq_type == mujoco.mjtEq.mjEQ_JOINT)
        self.root = self._find_root()
        self.bodies, self.floating = subtree(model, self.root), is_floating(model, self.root)
        self.mass = float(model.body_mass[self.bodies].sum())  # kg
        self.weight = self.mass * GRAVITY  # N; on Earth, as a scale for forces
        keys = [model.key(i).name for i in range(model.nkey) if model.key(i).name]
        self.keyframe = next((name for name in ("home", "stand", "hover", "init", *keys) if name in keys), None)
        self.stated_qpos = keyframe_data(model, self.keyframe).qpos.copy()
        """The pose that the file gives."""
        self.levelled = level
        if level:
            self.stated_qpos[3:7] = 1, 0, 0, 0
        self.set_pose(self.stated_qpos)
        self.stated_qpos = self.data.qpos.copy()
        self.size = self._size()
        """m from the root to the farthest part."""
        movable = movable_joints(model, self.stated_qpos, self.size)
        self.base_joints = self._passive_base(movable)
        """The slides and hinges that take the place of a free joint, as in a model that is held in a plane."""
        self.mobile = self.floating or bool(self.base_joints)
        trees = [self.root] if self.mobile else [b for b in model.body_rootid if not is_floating(model, b)]
        self.joints = [j for j in movable if model.body_rootid[model.jnt_bodyid[j]] in trees]
        self.joints = [j for j in self.joints if j not in self.base_joints]
        """The robot's hinges and slides that can move."""
        self.floor = self._floor()
        """The z of the model's own floor, if it has one."""
        self.bring_within_range()

    @property
    def axes(self) -> np.ndarray:
        """The root's axes, as rows."""
        return self.data.xmat[self.root].reshape(3, 3).T.copy()

    @property
    def centre_of_mass(self) -> np.ndarray:
        return self.data.subtree_com[self.root].copy()

    @property
    def falls(self) -> bool:
        """Whether gravity pulls it down, which it does not a swimmer."""
        option = self.model.opt
        pulled = option.gravity[2] < 0 and not option.disableflags & mujoco.mjtDisableBit.mjDSBL_GRAVITY
        lifted = self.model.body_gravcomp[self.bodies] @ self.model.body_mass[self.bodies] > 0.95 * self.mass
        return bool(pulled and not lifted and self.can_slide(np.array([0.0, 0.0, 1.0])))

    @property
    def can_turn(self) -> bool:
        hinges = [joint for joint in self.base_joints if is_hinge(self.model, joint)]
        return self.floating or bool((np.abs(self.data.xaxis[hinges, 2]) > 0.5).any())

    def can_slide(self, direction: np.ndarray) -> bool:
        slides = [joint for joint in self.base_joints if not is_hinge(self.model, joint)]
        return self.floating or bool(np.linalg.norm(self.data.xaxis[slides] @ direction) > 0.5)

    def names(self, joints: list[int]) -> list[str]:
        return [self.model.joint(joint).name for joint in joints]

    def joints_to(self, body: int) -> list[int]:
        return [joint for joint in joints_to(self.model, body) if joint in self.joints]

    def rigid_part(self, body: int) -> list[int]:
        """The bodies that no joint parts from this one."""
        return [other for other in self.bodies if self.model.body_weldid[other] == self.model.body_weldid[body]]

    def outline(self) -> Outline:
        """Of the robot's collision shapes."""
        own = np.isin(self.model.geom_bodyid, self.bodies)
        return outline(self.model, self.data, np.flatnonzero(own & solid_geoms(self.model)))

    def height(self) -> float:
        """m from the root down to the robot's lowest point."""
        shapes = self.outline()
        return float(self.data.xpos[self.root, 2] - shapes.bottom) if len(shapes) else 0.0

    def set_pose(self, qpos: np.ndarray) -> None:
        coupled = self._couplings.satisfy(qpos)
        self.data.qpos[:] = qpos if coupled is None else coupled
        mujoco.mj_kinematics(self.model, self.data)
        mujoco.mj_comPos(self.model, self.data)

    def set_joints(self, joints: list[int], positions: np.ndarray) -> None:
        qpos = self.data.qpos.copy()
        qpos[self.model.jnt_qposadr[joints]] = positions
        self.set_pose(qpos)

    def positions(self, joints: list[int]) -> np.ndarray:
        return self.data.qpos[self.model.jnt_qposadr[joints]]

    def changed_joints(self) -> dict[str, float]:
        """Where the start pose is not the file's."""
        leaders = [joint for joint in self.base_joints + self.joints if joint not in self.followers]
        addresses = {joint: self.model.jnt_qposadr[joint] for joint in leaders}
        changed = {j: adr for j, adr in addresses.items() if abs(self.data.qpos[adr] - self.stated_qpos[adr]) > 1e-3}
        return {self.model.joint(joint).name: float(self.data.qpos[adr]) for joint, adr in changed.items()}

    def bring_within_range(self) -> None:
        """From the file's pose, joints outside their range go to its middle, and a knee's hip turns back by half."""
        model, data = self.model, self.data
        self.set_pose(self.stated_qpos)
        for joint in self.joints:
            (low,), (high,) = limits(model, [joint])
            if joint in self.followers or low - 1e-3 <= self.positions([joint])[0] <= high + 1e-3:
                continue
            middle = (low + high) / 2
            for hip in self.joints if self.mobile else ():
                along = data.xaxis[hip] @ data.xaxis[joint]
                if model.jnt_bodyid[hip] == model.body_parentid[model.jnt_bodyid[joint]] and abs(along) > 0.99:
                    turned = self.positions([hip]) - along * middle / 2
                    self.set_joints([hip], np.clip(turned, *limits(model, [hip], margin=np.inf)))
            self.set_joints([joint], middle)

    def raise_by(self, distance: float) -> None:
        """Moves the free root, or its upright slide, by some m."""
        if self.floating:
            qpos = self.data.qpos.copy()
            qpos[self.model.jnt_qposadr[self.model.body_jntadr[self.root]] + 2] += distance
            self.set_pose(qpos)
        else:
            slides = [joint for joint in self.base_joints if not is_hinge(self.model, joint)]
            moved = self.positions(slides) + distance * self.data.xaxis[slides, 2]
            self.set_joints(slides, np.clip(moved, *limits(self.model, slides)))

    def hand(self, driven: list[int]) -> int:
        """The body that the most of these joints move, and of those the outermost that is no passive finger."""

        def rank(body: int) -> tuple[int, int, int]:
            moving = np.isin(joints_to(self.model, body), driven)
            return moving.sum(), -(~moving).sum(), len(chain(self.model, body))

        return max(range(1, self.model.nbody), key=rank)

    def _find_root(self) -> int:
        """Of the tree with the most actuators or, without any, the most joints. Other trees are props."""
        model = self.model
        driven = [model.jnt_bodyid[joint] for actuator in self.actuators for joint in actuator.joints]
        at_sites = model.actuator_trntype == mujoco.mjtTrn.mjTRN_SITE
        driven += model.site_bodyid[model.actuator_trnid[at_sites, 0]].tolist()
        bodies = driven or model.jnt_bodyid[np.isin(model.jnt_type, SCALAR_JOINTS)].tolist() or [1]
        return max(1, int(np.bincount(model.body_rootid[bodies]).argmax()))

    def _size(self) -> float:
        parts = np.linalg.norm(self.data.xipos[self.bodies] - self.data.xpos[self.root], axis=1).max()
        return float(max(parts, self.model.geom_rbound[self.model.geom_bodyid == self.root].max(initial=0.0), 0.02))

    def _passive_base(self, movable: list[int]) -> list[int]:
        """A root on two slides travels, unless motors sit on them, or unless it is driven between end stops."""
        model = self.model
        direct = {actuator.joint for actuator in self.actuators}
        driven = {joint for actuator in self.actuators for joint in actuator.joints}
        joints = [j for j in movable if model.jnt_bodyid[j] == self.root and j not in direct]
        gantry = [j for j in joints if model.jnt_limited[j] and (j in driven or not self.actuators)]
        slides = [j for j in joints if not is_hinge(model, j) and j not in gantry]
        return joints if len(slides) >= 2 else []

    def _floor(self) -> float | None:
        """Found by a ray from above the robot, which sees the static, solid geoms alone."""
        model, root = copy.copy(self.model), self.data.xpos[self.root]
        static = (model.body_weldid[model.geom_bodyid] == 0) & ~np.isin(model.geom_bodyid, self.bodies)
        static &= model.body_mocapid[model.body_rootid[model.geom_bodyid]] < 0
        model.geom_group[:], model.geom_rgba[:, 3], model.geom_matid[:] = static & solid_geoms(model), 1.0, -1
        top, groups = root[2] + 2 * self.size, np.array([0, 1, 0, 0, 0, 0], dtype=np.uint8)
        drop = mujoco.mj_ray(model, self.data, [*root[:2], top], [0, 0, -1], groups, 1, -1, np.zeros(1, np.int32))
        return None if drop < 0 else float(top - drop)
