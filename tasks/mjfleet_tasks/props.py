"""Procedural objects to pick up. Each stands on the origin of a free body named `prop`. Sizes are in m."""

import itertools
from collections.abc import Sequence

import mujoco
import numpy as np

Color = Sequence[float]


def block(size: Sequence[float], mass: float, color: Color) -> mujoco.MjSpec:
    return _prop([_box((0, 0, size[2] / 2), size)], mass, color)


def prism(sides: int, radius: float, height: float, mass: float, color: Color, taper: float = 1.0) -> mujoco.MjSpec:
    """A regular polygon, drawn upward. The top has `taper` times the radius of the bottom."""
    return _prop([_rings(sides, [(radius, 0), (taper * radius, height)])], mass, color)


def barrel(sides: int, radius: float, height: float, mass: float, color: Color) -> mujoco.MjSpec:
    """Widest in the middle."""
    profile = [(0.7 * radius, 0), (radius, 0.35 * height), (radius, 0.65 * height), (0.7 * radius, height)]
    return _prop([_rings(sides, profile)], mass, color)


def ball(size: Sequence[float], mass: float, color: Color) -> mujoco.MjSpec:
    """An ellipsoid with these diameters, as a mesh, so that it shares a batch with the other props."""
    latitudes = np.linspace(0, np.pi, 7)
    points = np.unique(_rings(10, list(zip(np.sin(latitudes), 1 - np.cos(latitudes), strict=True))).round(9), axis=0)
    return _prop([points * size / 2], mass, color)


def channel(size: Sequence[float], wall: float, mass: float, color: Color) -> mujoco.MjSpec:
    """A U, open at the top. It is concave, so it takes three meshes."""
    x, y, z = size
    walls = [_box((side * (x - wall) / 2, 0, (z + wall) / 2), (wall, y, z - wall)) for side in (-1, 1)]
    return _prop([_box((0, 0, wall / 2), (x, y, wall)), *walls], mass, color)


def step(size: Sequence[float], mass: float, color: Color) -> mujoco.MjSpec:
    """An L of two meshes, whose centre of mass is off to one side."""
    x, y, z = size
    return _prop([_box((0, 0, z / 4), (x, y, z / 2)), _box((x / 4, 0, 3 * z / 4), (x / 2, y, z / 2))], mass, color)


def block_in_clutter(size: Sequence[float], mass: float, color: Color) -> mujoco.MjSpec:
    """A block between two others, which are only in the way."""
    spec = block(size, mass, color)
    for name, side in (("left", 1), ("right", -1)):
        other = spec.worldbody.add_body(name=name, pos=(0, 0.17 * side, 0))
        other.add_freejoint(name=name)
        other.add_geom(type=mujoco.mjtGeom.mjGEOM_MESH, meshname="piece0", mass=mass, rgba=(0.6, 0.6, 0.6, 1))
    return spec


def _box(centre: Sequence[float], size: Sequence[float]) -> np.ndarray:
    return np.add(centre, np.array(list(itertools.product((-0.5, 0.5), repeat=3))) * size)


def _rings(sides: int, profile: Sequence[tuple[float, float]]) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    return np.array([(radius * np.cos(a), radius * np.sin(a), z) for radius, z in profile for a in angles])


def _prop(pieces: Sequence[np.ndarray], mass: float, color: Color) -> mujoco.MjSpec:
    """A body of the convex hulls of some point sets, which share the mass equally."""
    spec = mujoco.MjSpec()
    spec.add_material(name="paint", rgba=(*color, 1), specular=0.3)
    body = spec.worldbody.add_body(name="prop")
    body.add_freejoint(name="root")
    for number, points in enumerate(pieces):
        name = f"piece{number}"
        spec.add_mesh(name=name, uservert=points.ravel())
        body.add_geom(
            name=name, type=mujoco.mjtGeom.mjGEOM_MESH, meshname=name, mass=mass / len(pieces), material="paint"
        )
    return spec
