"""A pole on a cart, to be swung up and balanced."""

import mujoco
import torch
from torch import Tensor

from mjfleet import Env, Selection


def spec() -> mujoco.MjSpec:
    """A 1 kg cart on a 4 m rail, with a 0.1 kg pole of 1 m that is upright at angle 0."""
    model = mujoco.MjSpec()
    model.default.geom.contype = model.default.geom.conaffinity = 0
    box, capsule = mujoco.mjtGeom.mjGEOM_BOX, mujoco.mjtGeom.mjGEOM_CAPSULE
    rail = model.worldbody.add_body(name="rail", pos=(0, 0, 1.2))
    rail.add_geom(type=capsule, size=(0.015, 0, 0), fromto=(-2.2, 0, 0, 2.2, 0, 0), rgba=(0.4, 0.4, 0.45, 1))
    cart = rail.add_body(name="cart")
    cart.add_joint(name="slider", type=mujoco.mjtJoint.mjJNT_SLIDE, axis=(1, 0, 0), range=(-2, 2))
    cart.add_geom(type=box, size=(0.15, 0.08, 0.06), mass=1.0, rgba=(0.15, 0.35, 0.7, 1))
    pole = cart.add_body(name="pole", pos=(0, -0.11, 0))
    pole.add_joint(name="hinge", axis=(0, 1, 0))
    pole.add_geom(type=capsule, size=(0.025, 0, 0), fromto=(0, 0, 0, 0, 0, 1), mass=0.1, rgba=(0.9, 0.5, 0.1, 1))
    return model


def upright(env: Env, robot: Selection) -> Tensor:
    """1 with the pole up, and 0 with it hanging."""
    return (1 + robot.joint_pos[:, 1].cos()) / 2


def balanced(env: Env, robot: Selection) -> Tensor:
    """`upright`, scaled down by up to half for a spinning pole, and again for a cart far from the middle."""
    calm = (1 + torch.exp(-(robot.joint_vel[:, 1] / 4).square())) / 2
    centred = (1 + torch.exp(-robot.joint_pos[:, 0].square())) / 2
    return upright(env, robot) * calm * centred


def is_up(env: Env, robot: Selection) -> Tensor:
    """The pole is within 0.2 rad of upright, and turns at less than 1 rad/s."""
    return (robot.joint_pos[:, 1].cos() > 0.98) & (robot.joint_vel[:, 1].abs() < 1.0)
