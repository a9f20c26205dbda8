"""A club on one weak motor, and a ball."""

import mujoco
from torch import Tensor

from mjfleet import Env, Selection

_GEOM = mujoco.mjtGeom
_SHAFT = 0.5  # m


def club() -> mujoco.MjSpec:
    """It hangs from a stand, with its head just above the ground."""
    model = mujoco.MjSpec()
    model.compiler.degree = False
    model.default.geom.contype = model.default.geom.conaffinity = 0
    stand = model.worldbody.add_body(name="stand", pos=(0, 0, _SHAFT + 0.035))
    for path in ((0, 0, 0, 0, 0.15, 0), (0, 0.15, 0, 0, 0.15, -_SHAFT - 0.035)):
        stand.add_geom(type=_GEOM.mjGEOM_CAPSULE, size=(0.015, 0, 0), fromto=path, rgba=(0.2, 0.22, 0.26, 1))
    shaft = stand.add_body(name="shaft")
    shaft.add_joint(name="swing", axis=(0, -1, 0), range=(-2.6, 2.6), damping=0.002)
    shaft.add_geom(type=_GEOM.mjGEOM_CAPSULE, size=(0.006, 0, 0), fromto=(0, 0, 0, 0, 0, -_SHAFT), mass=0.03)
    head = shaft.add_body(name="head", pos=(0, 0, -_SHAFT))
    head.add_geom(name="head", size=(0.02, 0, 0), mass=0.02, contype=1, rgba=(0.85, 0.25, 0.2, 1))
    return model


def ball() -> mujoco.MjSpec:
    """Its rolling friction stands for grass."""
    model = mujoco.MjSpec()
    body = model.worldbody.add_body(name="ball")
    body.add_freejoint()
    body.add_geom(name="ball", size=(0.03, 0, 0), mass=0.1, condim=6, friction=(0.6, 0.005, 0.003), rgba=(1, 1, 1, 1))
    return model


def distance(env: Env, object: Selection) -> Tensor:
    """How far it is along x, m."""
    return object.data.root_pos_w[:, 0] - env.scene.env_origins[:, 0]
