"""States as rows of `qpos`, `qvel` and `act`, and the small differences between them."""

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from mjfleet.recording.columns import state_columns
from mjfleet.scene.scene import Scene

_JOINT = mujoco.mjtJoint


class StateSpace:
    """A difference has a channel for each degree of freedom, each velocity and each activation."""

    def __init__(self, scene: Scene) -> None:
        model, self.columns = scene.model, state_columns(scene)
        self.nq, self.nv, self.size = model.nq, model.nv, 2 * model.nv + model.na
        self.floating = bool((model.jnt_type == _JOINT.mjJNT_FREE).any())
        self.quaternions: list[tuple[slice, slice]] = []
        """The columns of each, and its channels: a rotation vector in its own frame, as in `qvel`."""
        for kind, column, dof in zip(model.jnt_type, model.jnt_qposadr, model.jnt_dofadr, strict=True):
            if kind in (_JOINT.mjJNT_FREE, _JOINT.mjJNT_BALL):
                skip = 3 * int(kind == _JOINT.mjJNT_FREE)
                self.quaternions.append((slice(column + skip, column + skip + 4), slice(dof + skip, dof + skip + 3)))
        self.channel_columns = np.delete(
            np.arange(len(self.columns)), [columns.start for columns, _ in self.quaternions]
        )
        self.channels = [self.columns[column].replace(".quat.", ".rot.") for column in self.channel_columns]

    def minus(self, states: np.ndarray, others: np.ndarray) -> np.ndarray:
        """NaN where either has NaN."""
        differences = (states - others)[..., self.channel_columns]
        for columns, channels in self.quaternions:
            ours, theirs = np.broadcast_arrays(states[..., columns], others[..., columns])
            known = np.isfinite(ours + theirs).all(axis=-1)
            differences[..., channels] = np.nan
            differences[..., channels][known] = (_rotations(theirs[known]).inv() * _rotations(ours[known])).as_rotvec()
        return differences

    def plus(self, states: np.ndarray, differences: np.ndarray) -> np.ndarray:
        states = np.broadcast_to(states, (*differences.shape[:-1], states.shape[-1]))
        sums = states.copy()
        sums[..., self.channel_columns] += differences
        for columns, channels in self.quaternions:
            turned = _rotations(states[..., columns]) * Rotation.from_rotvec(differences[..., channels].reshape(-1, 3))
            sums[..., columns] = turned.as_quat(scalar_first=True).reshape(*sums.shape[:-1], 4)
        return sums


def _rotations(quaternions: np.ndarray) -> Rotation:
    return Rotation.from_quat(quaternions.reshape(-1, 4).copy(), scalar_first=True)
