"""The entity that a clip moves, and where its bodies and shapes then are."""

from dataclasses import dataclass
from itertools import combinations

import mujoco
import numpy as np

from mjfleet.errors import require, unknown
from mjfleet.motion.cfg import JointOrder
from mjfleet.motion.clip import Clip
from mjfleet.scene.actuators.cfg import SCALAR_JOINTS
from mjfleet.scene.parts.initial_state import is_floating
from mjfleet.scene.parts.outlines import outline, solid_geoms


@dataclass
class Paths:
    """Of each of the entity's bodies: (frames, bodies, ...) in the world frame."""

    pos: np.ndarray
    quat: np.ndarray
    axes: np.ndarray  # rotation matrices
    com: np.ndarray
    """(frames, 3), of the whole entity."""


class Skeleton:
    def __init__(self, model: mujoco.MjModel, entity: str) -> None:
        self.model, self.entity, self._data = model, entity, mujoco.MjData(model)
        self.bodies = np.array([i for i in range(model.nbody) if model.body(i).name.startswith(f"{entity}/")])
        self.body_names = [model.body(i).name.partition("/")[2] for i in self.bodies]
        self.floating = is_floating(model, self.bodies[0])
        joints = np.flatnonzero(np.isin(model.jnt_bodyid, self.bodies))[int(self.floating) :]
        for joint in joints[~np.isin(model.jnt_type[joints], SCALAR_JOINTS)]:
            require(False, f"a clip holds a root, hinges and slides, and {model.joint(joint).name!r} is none of them")
        self.joint_names = tuple(model.joint(i).name.partition("/")[2] for i in joints)
        self.hinges = model.jnt_type[joints] == mujoco.mjtJoint.mjJNT_HINGE
        self.limits = np.where(model.jnt_limited[joints, None], model.jnt_range[joints], [-np.inf, np.inf])
        root = model.jnt_qposadr[model.body_jntadr[self.bodies[0]]] + np.arange(7 * self.floating)
        self.qpos_ids = np.concatenate([root, model.jnt_qposadr[joints]]).astype(int)
        self._joint_bodies = model.jnt_bodyid[joints]

        self._pose(model.key("init").qpos[self.qpos_ids])
        on_entity = np.isin(model.geom_bodyid, self.bodies)
        planes = model.geom_type == mujoco.mjtGeom.mjGEOM_PLANE
        self._geoms = np.flatnonzero(on_entity & ~planes)
        self._outline = outline(model, self._data, self._geoms)
        offsets = self._outline.centres - self._data.xpos[self._outline.bodies]
        self._local = np.einsum("nij,ni->nj", self._data.xmat[self._outline.bodies].reshape(-1, 3, 3), offsets)
        self.solid = np.isin(self.bodies, model.geom_bodyid[solid_geoms(model)])
        """Which of its bodies collide."""
        self.on_floor = self.floating and bool((planes & ~on_entity).any())
        corners = np.vstack([self._outline.centres, self._data.xpos[self.bodies]])
        self.size = max(float(np.linalg.norm(np.ptp(corners, axis=0))), 0.01)
        """m, the diagonal of a box around it. Tolerances go by this."""
        self.root_height = self._data.xpos[self.bodies[0], 2] - min(self._outline.bottom, corners[:, 2].min())
        """m above its lowest point."""
        self.up = self._data.xmat[self.bodies[0]][6:].copy()
        """The vertical in the root's frame, at the start."""
        apart = [pair for pair in combinations(self._geoms.tolist(), 2) if self._distance(*pair) > 0]
        self._apart = np.array(apart, dtype=np.intp).reshape(-1, 2)

    def joint_order(self, order: JointOrder | tuple[str, ...]) -> list[int]:
        """The joint that each column holds."""
        joints = range(len(self.joint_names))
        if order == "breadth_first":
            return np.argsort([self._depth(body) for body in self._joint_bodies], kind="stable").tolist()
        if order == "alphabetical":
            return sorted(joints, key=self.joint_names.__getitem__)
        if order == "model":
            return list(joints)
        for name in [name for name in order if name not in self.joint_names]:
            raise unknown("joint", name, self.joint_names)
        missing = [name for name in self.joint_names if name not in order]
        require(not missing, f"the clip lacks the joints {', '.join(missing)}")
        require(len(order) == len(joints), f"{max(order, key=order.count)!r} is listed twice")
        return [self.joint_names.index(name) for name in order]

    def scene_qpos(self, clip: Clip) -> np.ndarray:
        """(frames, nq), with everything else at its start."""
        qpos = np.tile(self.model.key("init").qpos, (len(clip.times), 1))
        qpos[:, self.qpos_ids] = np.hstack([clip.root, clip.joints])
        return qpos

    def paths(self, clip: Clip) -> Paths:
        data, frames = self._data, []
        for row in np.hstack([clip.root, clip.joints]):
            self._pose(row)
            frames.append([field[self.bodies] for field in (data.xpos, data.xquat, data.xmat, data.xipos)])
        pos, quat, axes, centres = map(np.array, zip(*frames, strict=True))
        com = np.average(centres, axis=1, weights=self.model.body_mass[self.bodies] + 1e-12)
        return Paths(pos, quat, axes.reshape(*pos.shape, 3), com)

    def lowest_points(self, paths: Paths) -> np.ndarray:
        """(frames, bodies, 3). A body without shapes has its origin."""
        lowest = paths.pos.copy()
        for index, body in enumerate(self.bodies):
            if (own := self._outline.bodies == body).any():
                local, radii, axes = self._local[own], self._outline.radii[own], paths.axes[:, index]
                ball = (axes[:, 2] @ local.T - radii).argmin(axis=1)
                lowest[:, index] += np.einsum("nij,nj->ni", axes, local[ball])
                lowest[:, index, 2] -= radii[ball]
        return lowest

    def overlap(self, clip: Clip, frame: int) -> float:
        """m, summed over the pairs of shapes that are inside each other in this frame, and apart at the start."""
        self._pose(np.concatenate([clip.root[frame], clip.joints[frame]]))
        gaps = np.linalg.norm(np.diff(self._data.geom_xpos[self._apart], axis=1)[:, 0], axis=1)
        near = self._apart[gaps < self.model.geom_rbound[self._apart].sum(axis=1)]
        return -sum(min(0.0, self._distance(*pair)) for pair in near)

    def _pose(self, qpos: np.ndarray) -> None:
        self._data.qpos[self.qpos_ids] = qpos
        mujoco.mj_kinematics(self.model, self._data)

    def _distance(self, first: int, second: int) -> float:
        return mujoco.mj_geomDistance(self.model, self._data, first, second, 0.01, None)

    def _depth(self, body: int) -> int:
        return 1 + self._depth(self.model.body_parentid[body]) if body else 0
