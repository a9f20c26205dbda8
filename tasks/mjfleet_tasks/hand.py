"""A right hand with 16 joints, made of primitive shapes.

The joints' places and ranges are the figures that Wonik Robotics publishes for its Allegro Hand (BSD-2-Clause). The
shapes are ours, and the masses are estimates.
"""

from typing import NamedTuple

import mujoco
import numpy as np


class Link(NamedTuple):
    name: str
    origin: tuple[float, float, float]  # m, in the parent link
    axis: tuple[float, float, float]
    range: tuple[float, float]  # rad
    mass: float  # kg


_FINGER = (
    Link("base", (0, 0, 0), (0, 0, 1), (-0.47, 0.47), 0.012),
    Link("proximal", (0, 0, 0.0164), (0, 1, 0), (-0.196, 1.61), 0.033),
    Link("medial", (0, 0, 0.054), (0, 1, 0), (-0.174, 1.709), 0.018),
    Link("distal", (0, 0, 0.0384), (0, 1, 0), (-0.227, 1.618), 0.008),
)
_THUMB = (
    Link("base", (0, 0, 0), (-1, 0, 0), (0.263, 1.396), 0.03),
    Link("proximal", (-0.027, 0.005, 0.0399), (0, 0, 1), (-0.105, 1.163), 0.012),
    Link("medial", (0, 0, 0.0177), (0, 1, 0), (-0.189, 1.644), 0.023),
    Link("distal", (0, 0, 0.0514), (0, 1, 0), (-0.162, 1.719), 0.014),
)
# Each digit: its links, its place on the palm in m, its turn there as x, y and z angles in degrees, and its tip in m.
_DIGITS = {
    "ff": (_FINGER, (0, 0.0435, -0.0015), (-5, 0, 0), 0.029),
    "mf": (_FINGER, (0, 0, 0.0007), (0, 0, 0), 0.029),
    "rf": (_FINGER, (0, -0.0435, -0.0015), (5, 0, 0), 0.029),
    "th": (_THUMB, (-0.0182, 0.0193, -0.046), (0, -95, -90), 0.043),
}
_RADII = (0.0105, 0.011, 0.0115, 0.012)  # m, from a digit's base to its tip
_DARK, _WHITE = (0.2, 0.22, 0.26, 1), (0.9, 0.9, 0.9, 1)
_GEOM = mujoco.mjtGeom


def spec() -> mujoco.MjSpec:
    """The palm faces up, and the fingers point along -y."""
    model = mujoco.MjSpec()
    model.modelname = "hand"
    model.compiler.degree = False
    # With MuJoCo's defaults, a finger sinks 5 mm into a light object.
    model.default.geom.solimp[:2], model.default.geom.solmix = (0.98, 0.99), 100.0
    palm = model.worldbody.add_body(name="palm", quat=(0.5, 0.5, -0.5, 0.5))
    palm.add_geom(
        name="palm",
        type=_GEOM.mjGEOM_BOX,
        size=(0.0204, 0.0565, 0.0475),
        pos=(-0.0093, 0, -0.0475),
        rgba=_DARK,
        condim=4,
    )
    for digit, (links, place, turn, tip) in _DIGITS.items():
        frame = palm.add_frame(pos=place)
        mujoco.mju_euler2Quat(frame.quat, np.radians(turn), "XYZ")
        body, ends = palm, [*(link.origin for link in links[1:]), (0, 0, tip)]
        for number, (link, end) in enumerate(zip(links, ends, strict=True)):
            body = (body if number else frame).add_body(name=f"{digit}_{link.name}", pos=link.origin)
            body.add_joint(name=f"{digit}j{number}", axis=link.axis, range=link.range, damping=0.1, armature=0.01)
            geom = body.add_geom(
                type=_GEOM.mjGEOM_CAPSULE, size=(_RADII[number], 0, 0), fromto=(0, 0, 0, *end), mass=link.mass
            )
            geom.name, geom.rgba = body.name, _WHITE if link.name == "distal" else _DARK
            buried = number == 0 or np.linalg.norm(end) < 2 * _RADII[number]  # in the palm, or in its neighbours
            if buried:
                geom.contype = geom.conaffinity = 0
    for digit in ("ff", "mf", "rf"):
        model.add_exclude(bodyname1="palm", bodyname2=f"{digit}_proximal")
    return model
