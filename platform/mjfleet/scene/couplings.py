"""Brings a state into line with a model's equalities: mimic joints, coupled tendons, closed loops and welds."""

import copy
from collections.abc import Collection

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.scene.actuators.cfg import SCALAR_JOINTS
from mjfleet.scene.actuators.description import describe_actuators

SLACK = 1e-3
"""m or rad, within which an equality counts as met."""

_EQ = mujoco.mjtEq
_RIGID = [int(kind) for kind in (_EQ.mjEQ_CONNECT, _EQ.mjEQ_WELD, _EQ.mjEQ_JOINT, _EQ.mjEQ_TENDON)]
_BIT = mujoco.mjtDisableBit
_OTHER_CONSTRAINTS = _BIT.mjDSBL_CONTACT | _BIT.mjDSBL_LIMIT | _BIT.mjDSBL_FRICTIONLOSS
_CONVERGED, _ITERATIONS = 1e-7, 40
_LONGEST_STEP = 0.5  # rad or m; a longer one could jump to a linkage's other assembly
_SINGULAR = 1e-4  # m/rad. A planar loop has rows that are zero but for rounding in the file
_ROOT, _AT_LIMIT = 8, 9  # ranks, after those of joints


class Couplings:
    """Joints give way in this order: passive ones, then driven ones, then the `stated`, and last a free root."""

    def __init__(self, model: mujoco.MjModel, stated: Collection[int] = ()) -> None:
        active = model.eq_active0 & np.isin(model.eq_type, _RIGID)
        self.exist = bool(active.any()) and not model.opt.disableflags & _BIT.mjDSBL_EQUALITY
        self.followers = np.unique(model.eq_obj1id[active & (model.eq_type == _EQ.mjEQ_JOINT)])
        """The joints that an equality sets, from another joint or to a constant."""
        if not self.exist:
            return
        self.linear = all(_is_linear(model, equality) for equality in np.flatnonzero(active).tolist())
        self.tolerance = SLACK if self.linear else 10 * SLACK
        """Equalities are soft, so a keyframe that was saved from a simulation may be off by this much."""
        self.model = model = copy.copy(model)
        model.opt.disableflags |= int(_OTHER_CONSTRAINTS)
        model.opt.jacobian = mujoco.mjtJacobian.mjJAC_DENSE
        self._data = mujoco.MjData(model)
        self._data.eq_active[:] = active
        joints, driven = np.arange(model.njnt), [joint for item in describe_actuators(model) for joint in item.joints]
        ranks = ~np.isin(joints, self.followers) + 2 * np.isin(joints, driven) + 4 * np.isin(joints, list(stated))
        free = model.jnt_type == mujoco.mjtJoint.mjJNT_FREE
        ranks[free] = 1  # a prop that is welded to the robot goes with it
        ranks[free & (model.jnt_bodyid == 1)] = _ROOT
        self._ranks = ranks[model.dof_jntid]
        self._limited = np.flatnonzero(model.jnt_limited & np.isin(model.jnt_type, SCALAR_JOINTS))

    def linearized(self, qpos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The equalities' errors, and their (rows, nv) Jacobian."""
        data = self._data
        data.qpos[:] = qpos
        mujoco.mj_fwdPosition(self.model, data)
        return data.efc_pos[: data.ne].copy(), data.efc_J.reshape(-1, self.model.nv)[: data.ne].copy()

    def error(self, qpos: np.ndarray) -> float:
        return float(np.abs(self.linearized(qpos)[0]).max(initial=0.0)) if self.exist else 0.0

    def satisfy(self, qpos: np.ndarray) -> np.ndarray | None:
        """The pose nearby that the equalities and their joints' ranges allow, by Newton's method. None if none."""
        if not self.exist:
            return qpos
        model, qpos, ranks = self.model, qpos.astype(float), self._ranks.copy()
        for _ in range(_ITERATIONS):
            error, jacobian = self.linearized(qpos)
            if np.abs(error).max(initial=0.0) < _CONVERGED:
                return qpos
            step = -_least_change(jacobian, ranks) @ error
            if (longest := np.abs(step).max()) < _CONVERGED:
                break
            mujoco.mj_integratePos(model, qpos, step, 1.0 if self.linear else min(1.0, _LONGEST_STEP / longest))
            moved = self._limited[np.abs(step[model.jnt_dofadr[self._limited]]) > _CONVERGED]
            wanted = qpos[model.jnt_qposadr[moved]]
            allowed = qpos[model.jnt_qposadr[moved]] = wanted.clip(*model.jnt_range[moved].T)
            ranks[model.jnt_dofadr[moved[allowed != wanted]]] = _AT_LIMIT
        return qpos if self.error(qpos) < SLACK else None

    def projection(self, qpos: np.ndarray) -> np.ndarray:
        """The (nv, nv) matrix that takes any velocity, or small move, to one that the equalities allow."""
        jacobian = self.linearized(qpos)[1]
        return np.eye(self.model.nv) - _least_change(jacobian, self._ranks) @ jacobian


class ResetCouplings:
    """Mends the states that reset events have moved away from the initial one."""

    def __init__(self, couplings: Couplings, device: torch.device) -> None:
        self._couplings, model = couplings, couplings.model
        start = model.key("init")
        dofs = np.flatnonzero(couplings.linearized(start.qpos)[1].any(axis=0))
        joints = model.dof_jntid[dofs]
        limits = np.where(model.jnt_limited[joints, None], model.jnt_range[joints], [-np.inf, np.inf])
        self._dofs, self._places = (torch.tensor(x, device=device).long() for x in (dofs, model.jnt_qposadr[joints]))
        pose = start.qpos[model.jnt_qposadr[joints]]
        room = (limits - pose[:, None]).T
        arrays = (pose, np.minimum(room[0], 0), np.maximum(room[1], 0), couplings.projection(start.qpos)[dofs][:, dofs])
        self._pose, self._down, self._up, self._projection = (torch.tensor(x, device=device).float() for x in arrays)

    def __call__(self, qpos: Tensor, qvel: Tensor, initial_qpos: Tensor) -> None:
        """In place, on (worlds, nq) and (worlds, nv)."""
        if not self._couplings.linear:
            return self._solve_each(qpos, qvel, initial_qpos)
        move = (qpos[:, self._places] - self._pose) @ self._projection.T
        # Where a follower would leave its range, the whole move is shortened.
        share = torch.where(move.abs() > _CONVERGED, move.clamp(self._down, self._up) / move, 1.0)
        qpos[:, self._places] = self._pose + move * torch.nn.functional.pad(share, (0, 1), value=1.0).amin(1, True)
        qvel[:, self._dofs] = qvel[:, self._dofs] @ self._projection.T
        return None

    def _solve_each(self, qpos: Tensor, qvel: Tensor, initial_qpos: Tensor) -> None:
        """Loops have no closed form, so MuJoCo solves them, on the host."""
        poses, speeds, starts = (x.cpu().numpy().copy() for x in (qpos, qvel, initial_qpos))
        for pose, speed, start in zip(poses, speeds, starts, strict=True):
            if not np.array_equal(pose, start):
                solved = self._couplings.satisfy(pose)
                pose[:] = start if solved is None else solved
            if speed.any():
                speed[:] = self._couplings.projection(pose) @ speed
        qpos.copy_(torch.from_numpy(poses))
        qvel.copy_(torch.from_numpy(speeds))


def _least_change(jacobian: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """The (nv, rows) inverse in which a dof takes on only what those of lower rank cannot."""
    inverse, left = np.zeros(jacobian.shape[::-1]), np.eye(len(jacobian))
    involved = jacobian.any(axis=0)
    for rank in np.unique(ranks[involved])[::-1]:
        own, easier = involved & (ranks == rank), jacobian[:, involved & (ranks < rank)]
        beyond_easier = np.eye(len(jacobian)) - easier @ _pseudo_inverse(easier)
        inverse[own] = _pseudo_inverse(beyond_easier @ jacobian[:, own]) @ left
        left -= jacobian[:, own] @ inverse[own]
    return inverse


def _pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    """NumPy's cutoff is relative, and would invert a matrix of rounding errors."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > _SINGULAR
    return right[kept].T / values[kept] @ left[:, kept].T


def _is_linear(model: mujoco.MjModel, equality: int) -> bool:
    kind, ends = model.eq_type[equality], [i for i in (model.eq_obj1id[equality], model.eq_obj2id[equality]) if i >= 0]
    fixed = kind == _EQ.mjEQ_TENDON and (model.wrap_type[model.tendon_adr[ends]] == mujoco.mjtWrap.mjWRAP_JOINT).all()
    return (kind == _EQ.mjEQ_JOINT or fixed) and not model.eq_data[equality, 2:5].any()
