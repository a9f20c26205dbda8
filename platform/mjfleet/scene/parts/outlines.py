"""Where a model's collision shapes are, as points."""

import itertools
from dataclasses import dataclass

import mujoco
import numpy as np

_GEOM = mujoco.mjtGeom
_CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
_TURN = np.linspace(0, 2 * np.pi, 24, endpoint=False)
_RIMS = np.array([(np.cos(angle), np.sin(angle), end) for angle in _TURN for end in (-1, 1)])
_BALL = np.array([(np.cos(a) * np.cos(b), np.sin(a) * np.cos(b), np.sin(b)) for a in _TURN for b in _TURN[::2]])


@dataclass(frozen=True)
class Outline:
    """Balls, most of them of no radius, that have the same convex hull as some geoms."""

    centres: np.ndarray  # (balls, 3), m, in the world frame
    radii: np.ndarray
    bodies: np.ndarray

    def __len__(self) -> int:
        return len(self.radii)

    def of(self, bodies: np.ndarray | list[int]) -> "Outline":
        kept = np.isin(self.bodies, bodies)
        return Outline(self.centres[kept], self.radii[kept], self.bodies[kept])

    @property
    def heights(self) -> np.ndarray:
        """The z of each ball's underside."""
        return self.centres[:, 2] - self.radii

    @property
    def bottom(self) -> float:
        return float(self.heights.min(initial=np.inf))

    def lowest(self, within: float) -> "Outline":
        """The balls that would touch level ground that gives by `within` m."""
        kept = self.heights <= self.bottom + within
        return Outline(self.centres[kept], self.radii[kept], self.bodies[kept])

    @property
    def middle(self) -> np.ndarray:
        return (self.centres.min(axis=0) + self.centres.max(axis=0)) / 2

    def reach(self, origin: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """How far it extends from `origin` along each of some unit vectors."""
        return ((self.centres - origin) @ directions.T + self.radii[:, None]).max(axis=0)


def solid_geoms(model: mujoco.MjModel) -> np.ndarray:
    """Whether each geom can collide."""
    paired = np.isin(np.arange(model.ngeom), [model.pair_geom1, model.pair_geom2])
    return paired | (model.geom_contype | model.geom_conaffinity != 0)


def outline(model: mujoco.MjModel, data: mujoco.MjData, geoms: np.ndarray) -> Outline:
    centres, radii, bodies = [np.zeros((0, 3))], [np.zeros(0)], [np.zeros(0, dtype=int)]
    for geom in geoms:
        points, radius = _balls(model, geom)
        centres.append(data.geom_xpos[geom] + points @ data.geom_xmat[geom].reshape(3, 3).T)
        radii.append(np.full(len(points), radius))
        bodies.append(np.full(len(points), model.geom_bodyid[geom]))
    return Outline(np.concatenate(centres), np.concatenate(radii), np.concatenate(bodies))


def _balls(model: mujoco.MjModel, geom: int) -> tuple[np.ndarray, float]:
    """In the geom's frame."""
    size = model.geom_size[geom]
    match _GEOM(model.geom_type[geom]):
        case _GEOM.mjGEOM_SPHERE:
            return np.zeros((1, 3)), size[0]
        case _GEOM.mjGEOM_CAPSULE:
            return np.outer([-1, 1], [0, 0, size[1]]), size[0]
        case _GEOM.mjGEOM_CYLINDER:
            return _RIMS * size[[0, 0, 1]], 0.0
        case _GEOM.mjGEOM_ELLIPSOID:
            return _BALL * size, 0.0
        case _GEOM.mjGEOM_MESH:
            mesh = model.geom_dataid[geom]
            return model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]], 0.0
    return model.geom_aabb[geom, :3] + _CORNERS * model.geom_aabb[geom, 3:], 0.0
