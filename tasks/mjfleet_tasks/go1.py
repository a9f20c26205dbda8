"""A Unitree Go1 made of primitive shapes.

The link lengths, masses, inertias and joint limits are the figures that Unitree Robotics publishes
in its Go1 robot description (BSD-3-Clause). The shapes are ours, and only approximate the shell.
"""

from typing import Any, NamedTuple

import mujoco
import numpy as np


class Link(NamedTuple):
    """Figures of the front left leg; the other legs mirror it."""

    origin: tuple[float, float, float]  # m, in the parent link
    axis: tuple[float, float, float]
    range: tuple[float, float]  # rad
    mass: float  # kg
    com: tuple[float, float, float]  # m
    inertia: tuple[float, float, float]  # kg m^2, about the principal axes
    axes: tuple[float, float, float, float]  # the principal axes, as a quaternion


# fmt: off
_LEG = {
    "hip": Link((0.1881, 0.04675, 0), (1, 0, 0), (-0.863, 0.863), 0.68, (-0.004917, -0.007626, -0.000089),
                (7.341e-4, 4.684e-4, 3.987e-4), (0.48289, 0.49503, 0.51417, 0.50734)),
    "thigh": Link((0, 0.08, 0), (0, 1, 0), (-0.686, 4.501), 1.009, (-0.003047, -0.019315, -0.0305),
                  (4.787e-3, 4.609e-3, 7.093e-4), (0.75338, 0.07751, -0.02723, 0.65243)),
    "calf": Link((0, 0, -0.213), (0, 1, 0), (-2.818, -0.888), 0.19586, (0.004299, 0.000977, -0.146197),
                 (1.498e-3, 1.485e-3, 3.584e-5), (0.69125, 0.00357, 0.00511, 0.72259)),
}
# fmt: on
_CORNERS = {"FR": (1, -1), "FL": (1, 1), "RR": (-1, -1), "RL": (-1, 1)}
_FOOT = (0, 0, -0.213)  # m, in the calf
_FOOT_RADIUS = 0.023  # m
_WHEEL_RADIUS, _WHEEL_MASS = 0.06, 0.4  # m, kg
_SHELL, _DARK = (0.8, 0.82, 0.85, 1), (0.16, 0.17, 0.2, 1)
_GEOM = mujoco.mjtGeom


def spec(leg_collisions: bool = False, wheels: bool = False) -> mujoco.MjSpec:
    """Only the feet collide, which is all that flat ground needs. `leg_collisions` adds calves and trunk.

    `wheels` puts one in the place of each foot. Unitree makes no such Go1, so their figures are ours.
    """
    model = mujoco.MjSpec()
    model.modelname = "go1"
    model.compiler.degree = False
    trunk = model.worldbody.add_body(name="trunk", pos=(0, 0, 0.3), explicitinertial=True, mass=5.204)
    trunk.ipos, trunk.inertia = (0.0223, 0.002, -0.0005), (0.07166, 0.06301, 0.01681)
    trunk.iquat = (-0.00342, 0.7052, 0.00011, 0.709)
    trunk.add_freejoint(name="root")
    trunk.add_site(name="imu", pos=(-0.01592, -0.06659, -0.00617), group=5)
    _shape(trunk, leg_collisions, name="trunk", type=_GEOM.mjGEOM_BOX, size=(0.17, 0.07, 0.052), rgba=_SHELL)
    _shape(trunk, type=_GEOM.mjGEOM_ELLIPSOID, size=(0.08, 0.06, 0.052), pos=(0.21, 0, 0.005), rgba=_DARK)
    for corner, (front, left) in _CORNERS.items():
        hip = _add_link(trunk, f"{corner}_hip", _LEG["hip"], np.array([front, left, 1]))
        thigh = _add_link(hip, f"{corner}_thigh", _LEG["thigh"], np.array([1, left, 1]))
        calf = _add_link(thigh, f"{corner}_calf", _LEG["calf"], np.array([1, 1, 1]))
        motor = (0, 0, 0, 0, 0.065 * left, 0)
        _shape(hip, type=_GEOM.mjGEOM_CYLINDER, size=(0.044, 0, 0), fromto=motor, rgba=_DARK)
        _shape(thigh, type=_GEOM.mjGEOM_CAPSULE, size=(0.019, 0, 0), fromto=(0, 0, 0, *_FOOT), rgba=_SHELL)
        shin = (0, 0, 0, 0, 0, -0.19)
        _shape(calf, leg_collisions, type=_GEOM.mjGEOM_CAPSULE, size=(0.01, 0, 0), fromto=shin, rgba=_DARK)
        if wheels:
            _add_wheel(calf, corner, left)
        else:
            _shape(calf, True, name=f"{corner}_foot", size=(_FOOT_RADIUS, 0, 0), pos=_FOOT, rgba=_DARK)
        calf.add_site(name=f"{corner}_foot", pos=_FOOT, group=5)
    return model


def _add_link(parent: mujoco.MjsBody, name: str, link: Link, mirror: np.ndarray) -> mujoco.MjsBody:
    body = parent.add_body(name=name, pos=mirror * link.origin, explicitinertial=True, mass=link.mass)
    body.ipos, body.inertia = mirror * link.com, link.inertia
    # A rotation's axis is a pseudovector: a mirror keeps the part along its normal and flips the rest.
    body.iquat = (link.axes[0], *(mirror.prod() * mirror * link.axes[1:]))
    body.add_joint(name=f"{name}_joint", axis=link.axis, range=link.range)
    return body


def _add_wheel(calf: mujoco.MjsBody, corner: str, left: int) -> None:
    wheel = calf.add_body(name=f"{corner}_wheel", pos=np.add(_FOOT, (0, 0.03 * left, 0)))
    wheel.add_joint(name=f"{corner}_wheel_joint", axis=(0, 1, 0))
    # A rounded tyre meets the ground in one point, however the leg leans.
    tyre = (_WHEEL_RADIUS, 0.025, _WHEEL_RADIUS)
    _shape(wheel, True, name=f"{corner}_foot", type=_GEOM.mjGEOM_ELLIPSOID, size=tyre, mass=_WHEEL_MASS, rgba=_DARK)
    _shape(wheel, type=_GEOM.mjGEOM_BOX, size=(0.04, 0.026, 0.006), mass=0, rgba=_SHELL)  # a spoke, to see it turn


def _shape(body: mujoco.MjsBody, collides: bool = False, **attributes: Any) -> None:
    """With no affinity, the robot's shapes meet the ground and props, but never each other."""
    body.add_geom(contype=int(collides), conaffinity=0, **attributes)
