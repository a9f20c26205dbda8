"""Finds the plane in which a model is its own mirror image, and the partner of each joint."""

from collections.abc import Iterator

import mujoco
import numpy as np

from mjfleet.errors import ConfigError

TOLERANCE = 0.04
"""Of the model's size, by which an element may miss its partner's image. No real robot is exactly symmetric."""

_FREE, _BALL, _SLIDE, _HINGE = (
    int(mujoco.mjtJoint.__members__[f"mjJNT_{x}"]) for x in ("FREE", "BALL", "SLIDE", "HINGE")
)
_MAX_TILT = 0.02  # rad of the plane from the vertical
_ROUNDING = 1e-6


class Plane:
    """A vertical plane through the origin of a root body, with the model in some pose."""

    def __init__(self, model: mujoco.MjModel, data: mujoco.MjData, root: int, normal: np.ndarray) -> None:
        self.model, self.data, self.point = model, data, data.xpos[root].copy()
        self.matrix = np.eye(3) - 2 * np.outer(normal, normal)
        own = model.body_rootid == model.body_rootid[root]
        self.size = max(0.05, np.linalg.norm(data.xipos[own] - self.point, axis=1).max())
        """m."""
        costs = self._joint_costs()
        self.partners: np.ndarray = costs.argmin(axis=1) if model.njnt else np.zeros(0, dtype=int)
        mutual = self.partners[self.partners] == np.arange(model.njnt)
        self.misses = np.where(mutual, costs[np.arange(model.njnt), self.partners], np.inf)
        """For each joint, how far its image is from its partner, as a share of `size`."""
        along = np.sign(np.sum(data.xaxis @ self.matrix * data.xaxis[self.partners], axis=1))
        self.signs = np.where(model.jnt_type == _HINGE, -along, along)  # a mirror reverses the sense of a turn

    def image(self, points: np.ndarray) -> np.ndarray:
        return (points - self.point) @ self.matrix + self.point

    def between(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The matrix that takes a vector in one frame to its image in another. Frames are MuJoCo's `xmat`."""
        return target.reshape(3, 3).T @ self.matrix @ source.reshape(3, 3)

    def velocity_matrix(self) -> np.ndarray:
        """The image of `qvel` is this times `qvel`. The same goes for generalized forces."""
        model, matrix = self.model, np.zeros((self.model.nv, self.model.nv))
        for joint, partner in enumerate(self.partners):
            to, source = model.jnt_dofadr[[joint, partner]]
            if model.jnt_type[joint] in (_SLIDE, _HINGE):
                matrix[to, source] = self.signs[joint]
                continue
            if model.jnt_type[joint] == _FREE:
                matrix[to : to + 3, source : source + 3] = self.matrix
                to, source = to + 3, source + 3
            matrix[to : to + 3, source : source + 3] = -self.between(
                *self.data.xmat[model.jnt_bodyid[[partner, joint]]]
            )
        return matrix

    def poses(self, qpos: np.ndarray) -> np.ndarray:
        """The images of (worlds, nq) poses."""
        images, matrix, way = np.tile(self.data.qpos, (len(qpos), 1)), self.velocity_matrix(), np.zeros(self.model.nv)
        for pose, image in zip(qpos.astype(float), images, strict=True):
            mujoco.mj_differentiatePos(self.model, way, 1.0, self.data.qpos, pose)
            mujoco.mj_integratePos(self.model, image, matrix @ way, 1.0)
            for start in self.model.jnt_qposadr[self.model.jnt_type == _FREE]:  # an object may start off the plane
                image[start : start + 3] = self.image(pose[start : start + 3])
        return images

    def changes_nothing(self) -> bool:
        return np.allclose(self.velocity_matrix(), np.eye(self.model.nv))

    def _joint_costs(self) -> np.ndarray:
        """(joints, joints): how far the image of one is from the other."""
        model, data, kinds = self.model, self.data, self.model.jnt_type
        centres = data.subtree_com[model.jnt_bodyid]
        costs = np.linalg.norm(self.image(centres)[:, None] - centres, axis=2) / (2 * self.size)
        apart = self.image(data.xanchor)[:, None] - data.xanchor
        apart = np.where((kinds == _HINGE)[:, None], np.cross(apart, data.xaxis), apart)  # anywhere on its axis
        costs += (kinds != _SLIDE) * np.linalg.norm(apart, axis=2) / self.size
        askew = np.linalg.norm(np.cross((data.xaxis @ self.matrix)[:, None], data.xaxis), axis=2)
        costs += (kinds != _BALL) * askew
        depths = np.zeros(model.nv + 1, dtype=int)  # the last is for a parent of -1
        for dof, parent in enumerate(model.dof_parentid):
            depths[dof] = depths[parent] + 1
        depths = depths[model.jnt_dofadr]
        costs[(kinds[:, None] != kinds) | (depths[:, None] != depths)] = np.inf
        free = np.flatnonzero(kinds == _FREE)
        costs[free], costs[free, free] = np.inf, 0.0
        return costs


def find_plane(model: mujoco.MjModel, root: int) -> Plane:
    """Across the root's y axis if that fits, or else across its x or z axis."""
    failed = []
    for axis in (1, 0, 2):
        planes = [plane for plane in _candidates(model, root, axis) if not plane.changes_nothing()]
        best = min(planes, key=lambda plane: round(plane.misses.max() / _ROUNDING, 0), default=None)
        if best is not None and best.misses.max() <= TOLERANCE:
            return best
        failed += [best] if best else []
    if not failed:
        raise ConfigError(
            "the model has no left and right: no vertical plane through its root swaps or reverses a joint"
        )
    nearest = min(failed, key=lambda plane: np.count_nonzero(plane.misses > TOLERANCE))
    names = [model.joint(joint).name for joint in np.flatnonzero(nearest.misses > TOLERANCE)]
    raise ConfigError(f"the model is not its own mirror image: nothing lies and turns opposite {', '.join(names)}")


def _candidates(model: mujoco.MjModel, root: int, axis: int) -> Iterator[Plane]:
    """In the initial pose, then with the joints at their zeros, and then with free bodies there too."""
    initial, placed = model.key("init").qpos, model.qpos0.copy()
    for start in model.jnt_qposadr[model.jnt_type == _FREE]:
        placed[start : start + 7] = initial[start : start + 7]
    for qpos in (initial, placed, model.qpos0):
        data = mujoco.MjData(model)
        data.qpos[:] = qpos
        mujoco.mj_fwdPosition(model, data)
        normal = data.xmat[root].reshape(3, 3)[:, axis]
        if abs(normal[2]) < _MAX_TILT:
            yield Plane(model, data, root, np.append(normal[:2], 0.0) / np.linalg.norm(normal[:2]))
