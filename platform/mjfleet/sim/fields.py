"""The model fields that may differ from world to world and change at a reset."""

from typing import Any, TypedDict, cast

import mujoco
import numpy as np
from torch import Tensor


class Payload(TypedDict, total=False):
    """New values for whole fields. Each has one row per world, then the shape given here."""

    body_mass: Tensor  # (nbody,) kg
    body_ipos: Tensor  # (nbody, 3) m
    body_iquat: Tensor  # (nbody, 4)
    body_inertia: Tensor  # (nbody, 3) kg m^2
    dof_armature: Tensor  # (nv,) kg m^2
    dof_damping: Tensor  # (nv,) N m s/rad
    dof_frictionloss: Tensor  # (nv,) N m
    geom_friction: Tensor  # (ngeom, 3)
    gravity: Tensor  # (3,) m/s^2
    kp: Tensor  # (nu,) the gain of any actuator, and the stiffness of a position servo
    kd: Tensor  # (nu,) N m s/rad
    actuator_forcerange: Tensor  # (nu, 2) N m


FIELDS = frozenset(Payload.__annotations__)

# MuJoCo derives subtree masses and the solver's inverse weights from these.
NEED_REFRESH = frozenset({"body_mass", "body_ipos", "body_iquat", "body_inertia", "dof_armature"})

NEVER_NEGATIVE = FIELDS - {"body_ipos", "body_iquat", "gravity", "actuator_forcerange", "kp", "kd"}


def tensors(payload: Payload) -> dict[str, Tensor]:
    """The same dict, for code that goes over all fields alike."""
    return cast(dict[str, Tensor], payload)


def read_field(model: Any, name: str) -> np.ndarray:
    """A field of an `MjModel`. All but `kd` are writable views."""
    match name:
        case "gravity":
            return model.opt.gravity
        case "init_qpos":
            return model.key("init").qpos
        case "kp":
            return model.actuator_gainprm[:, 0]
        case "kd":
            return -model.actuator_biasprm[:, 2]
    return getattr(model, name)


def position_servos(model: mujoco.MjModel) -> np.ndarray:
    """Which actuators push with kp * (ctrl - length) - kd * velocity."""
    return (
        (model.actuator_gaintype == mujoco.mjtGain.mjGAIN_FIXED)
        & (model.actuator_biastype == mujoco.mjtBias.mjBIAS_AFFINE)
        & (model.actuator_gainprm[:, 0] == -model.actuator_biasprm[:, 1])
    )


def plain_motors(model: mujoco.MjModel) -> np.ndarray:
    """Which actuators push with gain * ctrl."""
    fixed = model.actuator_gaintype == mujoco.mjtGain.mjGAIN_FIXED
    return fixed & (model.actuator_biastype == mujoco.mjtBias.mjBIAS_NONE)
