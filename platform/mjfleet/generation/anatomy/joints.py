"""Which joints of a model can move."""

import copy

import mujoco
import numpy as np
from scipy.linalg import null_space

from mjfleet.scene.actuators.cfg import SCALAR_JOINTS

GRAVITY = 9.81  # m/s^2
_BODY_EQUALITIES = (mujoco.mjtEq.mjEQ_WELD, mujoco.mjtEq.mjEQ_CONNECT)
_NO_RANGE = 1e-3  # rad or m
_NO_SPEED = 1e-3  # rad/s or m/s


def chain(model: mujoco.MjModel, body: int) -> list[int]:
    """The bodies from the root of its tree to `body`."""
    return [*chain(model, model.body_parentid[body]), int(body)] if body else []


def subtree(model: mujoco.MjModel, top: int) -> list[int]:
    """A body, and all that hang on it."""
    bodies = [int(top)]
    for body in range(top + 1, model.nbody):
        if model.body_parentid[body] in bodies:
            bodies.append(body)
    return bodies


def joints_to(model: mujoco.MjModel, body: int) -> list[int]:
    """The hinges and slides that move a body, from the root outward."""
    return np.flatnonzero(
        np.isin(model.jnt_bodyid, chain(model, body)) & np.isin(model.jnt_type, SCALAR_JOINTS)
    ).tolist()


def is_hinge(model: mujoco.MjModel, joint: int) -> bool:
    return bool(model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_HINGE)


def limits(model: mujoco.MjModel, joints: list[int], margin: float = 0.0) -> np.ndarray:
    """(2, joints): the ends of each range, less `margin` rad or a tenth of the range, whichever is smaller."""
    ranges = model.jnt_range[joints].T
    inset = np.minimum(margin, 0.1 * np.ptp(ranges, axis=0))
    return np.where(model.jnt_limited[joints], ranges + np.outer([1, -1], inset), [[-np.inf], [np.inf]])


def mocap_welds(model: mujoco.MjModel) -> dict[int, int]:
    """The equalities that tie a body to a mocap handle, each with that body. No action moves a handle."""
    welds = {}
    for equality in np.flatnonzero(np.isin(model.eq_type, _BODY_EQUALITIES) & model.eq_active0):
        ends = np.array([model.eq_obj1id[equality], model.eq_obj2id[equality]])
        bodies = model.site_bodyid[ends] if model.eq_objtype[equality] == mujoco.mjtObj.mjOBJ_SITE else ends
        handles = model.body_mocapid[model.body_rootid[bodies]] >= 0
        if handles.sum() == 1:
            welds[int(equality)] = int(bodies[~handles][0])
    return welds


def movable_joints(model: mujoco.MjModel, qpos: np.ndarray, size: float) -> list[int]:
    """The hinges and slides that nothing locks. `size` is the robot's, in m."""
    held = _held_by_equalities(model, qpos)
    movable = []
    for joint in np.flatnonzero(np.isin(model.jnt_type, SCALAR_JOINTS)).tolist():
        dof = model.jnt_dofadr[joint]
        # The robot's weight at arm's length is more than its motors can give.
        force = model.body_mass.sum() * GRAVITY * (size if is_hinge(model, joint) else 1.0)
        stuck = model.dof_damping[dof] * _NO_SPEED > force or model.dof_frictionloss[dof] > 10 * force
        if not (held[dof] or stuck or np.ptp(limits(model, [joint])) < _NO_RANGE):
            movable.append(joint)
    return movable


def _held_by_equalities(model: mujoco.MjModel, qpos: np.ndarray) -> np.ndarray:
    """Whether each degree of freedom is still in every motion that the equalities allow."""
    model = copy.copy(model)
    model.opt.jacobian = mujoco.mjtJacobian.mjJAC_DENSE
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONTACT
    data = mujoco.MjData(model)
    data.qpos[:] = qpos
    mujoco.mj_fwdPosition(model, data)
    if not data.ne:
        return np.zeros(model.nv, dtype=bool)
    # A linkage in a plane has rows that are zero but for the rounding in its file.
    motions = null_space(data.efc_J.reshape(-1, model.nv)[: data.ne], rcond=1e-4)
    return np.linalg.norm(motions, axis=1) < 1e-6
