"""The model fields that may differ from world to world and change at a reset."""

from collections.abc import Iterable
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
    actuator_gainprm: Tensor  # (nu, 10); `kp` overrules its first column
    actuator_biasprm: Tensor  # (nu, 10); `kp` and `kd` overrule their columns
    jnt_actfrcrange: Tensor  # (njnt, 2) N m
    tendon_actfrcrange: Tensor  # (ntendon, 2) N
    pair_friction: Tensor  # (npair, 5)


FIELDS = frozenset(Payload.__annotations__)

# MuJoCo derives subtree masses and the solver's inverse weights from these.
NEED_REFRESH = frozenset({"body_mass", "body_ipos", "body_iquat", "body_inertia", "dof_armature"})

NEVER_NEGATIVE = frozenset(
    {"body_mass", "body_inertia", "dof_armature", "dof_damping", "dof_frictionloss", "geom_friction", "pair_friction"}
)


def tensors(payload: Payload) -> dict[str, Tensor]:
    """The same dict, for code that goes over all fields alike."""
    return cast(dict[str, Tensor], payload)


def in_writing_order(names: Iterable[str]) -> list[str]:
    """`kp` and `kd` are parts of other fields, so they come after those."""
    return sorted(names, key=lambda name: name in ("kp", "kd"))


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


def gain_is_stiffness(model: mujoco.MjModel) -> np.ndarray:
    """The actuators for which the field `kp` writes the bias too."""
    return (
        (model.actuator_gaintype == mujoco.mjtGain.mjGAIN_FIXED)
        & (model.actuator_biastype == mujoco.mjtBias.mjBIAS_AFFINE)
        & (model.actuator_gainprm[:, 0] == -model.actuator_biasprm[:, 1])
    )
