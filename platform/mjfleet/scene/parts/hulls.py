"""Replaces large collision meshes by their convex hulls, which are all that MuJoCo collides.

A randomized CPU world has a copy of its model, in which each face of a mesh takes about 270 bytes.
"""

from collections.abc import Iterable

import mujoco
import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from mjfleet.scene.cfg import SceneCfg
from mjfleet.scene.sensors.builtin import BuiltinSensorCfg
from mjfleet.scene.sensors.scans import RayCastSensorCfg

_FACE_BUDGET = 5000  # of one model
_TOLERANCES = (2e-3, 1.4e-3, 1e-3, 7e-4, 5e-4, 3e-4, 1e-4, 1e-5, 1e-6)  # as shares of a mesh's diagonal
_GEOM, _MESH = mujoco.mjtObj.mjOBJ_GEOM, mujoco.mjtObj.mjOBJ_MESH
_FRAME_SENSORS = [kind for name, kind in mujoco.mjtSensor.__members__.items() if "FRAME" in name or "INSIDE" in name]


def needs_faces(cfg: SceneCfg, specs: Iterable[mujoco.MjSpec]) -> bool:
    """Whether something in the scene meets a mesh's own faces: a ray, or an SDF geom."""
    for sensor in cfg.sensors.values():
        if isinstance(sensor, RayCastSensorCfg) or getattr(sensor, "kind", None) == "rangefinder":
            return True
    return any(
        any(sensor.type == mujoco.mjtSensor.mjSENS_RANGEFINDER for sensor in spec.sensors)
        or any(geom.type == mujoco.mjtGeom.mjGEOM_SDF for geom in spec.geoms)
        for spec in specs
    )


def sensed_geoms(cfg: SceneCfg, entity: str) -> set[str]:
    """The geoms of an entity that the scene's own sensors name."""
    sensors = [sensor for sensor in cfg.sensors.values() if isinstance(sensor, BuiltinSensorCfg)]
    ends = [end for sensor in sensors for end in ((sensor.objtype, sensor.objname), (sensor.reftype, sensor.refname))]
    return {name.removeprefix(f"{entity}/") for kind, name in ends if kind == "geom" and name}


def use_hulls(spec: mujoco.MjSpec, model: mujoco.MjModel, sensed: set[str]) -> bool:
    """Change `spec`, whose inertias are frozen and which compiled to `model`. Returns whether it was large."""
    if sum(model.mesh(mesh.name).facenum[0] for mesh in spec.meshes) <= _FACE_BUDGET:
        return False
    kept = _kept_meshes(spec, sensed)
    used = {geom.meshname for geom in spec.geoms if geom.meshname}
    corners = {name: _hull_corners(model, model.mesh(name).id) for name in used - kept}
    hulls = _within_budget({name: points for name, points in corners.items() if len(points)})
    for mesh in spec.meshes:
        name = mesh.name
        if name in hulls and 2 * len(hulls[name]) - 4 < model.mesh(name).facenum[0]:  # Euler's count of its faces
            spec.delete(mesh)
            hull = spec.add_mesh(name=name, uservert=hulls[name].ravel(), scale=(1, 1, 1), maxhullvert=-1)
            hull.inertia = mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL  # the one kind that a thin hull cannot fail
    return True


def _kept_meshes(spec: mujoco.MjSpec, sensed: set[str]) -> set[str]:
    """A mesh geom's frame lies at the mesh's centre of mass, which a hull moves. Some sensors and fluids read it."""
    geoms, meshes = set(sensed), set()
    for sensor in spec.sensors:
        ends = [(sensor.objtype, sensor.objname), (sensor.reftype, sensor.refname)]
        geoms |= {name for kind, name in ends if kind == _GEOM and sensor.type in _FRAME_SENSORS}
        geoms |= {name for kind, name in ends if kind == _GEOM and sensor.type == mujoco.mjtSensor.mjSENS_TACTILE}
        meshes |= {name for kind, name in ends if kind == _MESH}
    meshes |= {geom.meshname for geom in spec.geoms if geom.type != mujoco.mjtGeom.mjGEOM_MESH}  # fitted to them
    return meshes | {geom.meshname for geom in spec.geoms if geom.name in geoms or geom.fluid_ellipsoid}


def _hull_corners(model: mujoco.MjModel, mesh: int) -> np.ndarray:
    """Those that MuJoCo found, in the frame that a geom states. None, if no geom of the mesh collides."""
    if model.mesh_graphadr[mesh] < 0:
        return np.zeros((0, 3))
    graph = model.mesh_graph[model.mesh_graphadr[mesh] :]
    count = graph[0]
    vertex_ids = np.sort(graph[2 + count : 2 + 2 * count])  # after two counts, and each corner's first edge
    vertices = model.mesh_vert[model.mesh_vertadr[mesh] + vertex_ids].astype(float)
    return Rotation.from_quat(model.mesh_quat[mesh], scalar_first=True).apply(vertices) + model.mesh_pos[mesh]


def _within_budget(corners: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The finest hulls that fit the budget together, or else the coarsest that are allowed."""
    if _faces(corners.values()) <= _FACE_BUDGET:
        return corners
    chosen = {name: _first_corners(points) for name, points in corners.items()}
    for tolerance in _TOLERANCES:
        finer = {name: _refined(points, chosen[name], tolerance) for name, points in corners.items()}
        if _faces(finer.values()) > _FACE_BUDGET and tolerance != _TOLERANCES[0]:
            break
        chosen = finer
    return {name: points[chosen[name]] for name, points in corners.items()}


def _faces(hulls: Iterable[np.ndarray]) -> int:
    return sum(2 * len(corners) - 4 for corners in hulls)


def _first_corners(points: np.ndarray) -> np.ndarray:
    """The outermost along each axis, and four that surely span a volume."""
    chosen = [0]
    offsets = points - points[0]
    for _ in range(3):
        chosen.append(int(np.linalg.norm(offsets, axis=1).argmax()))
        direction = offsets[chosen[-1]] / np.linalg.norm(offsets[chosen[-1]])
        offsets = offsets - np.outer(offsets @ direction, direction)
    return np.unique([*chosen, *points.argmin(axis=0), *points.argmax(axis=0)])


def _refined(points: np.ndarray, chosen: np.ndarray, tolerance: float) -> np.ndarray:
    """Add corners until no point lies farther outside a face than the tolerance."""
    reach = tolerance * np.linalg.norm(np.ptp(points, axis=0))  # m
    far = np.setdiff1d(np.arange(len(points)), chosen)
    while len(far):
        planes = ConvexHull(points[chosen]).equations
        heights = planes[:, :3] @ points[far].T + planes[:, 3:]  # (faces, points)
        worst = heights.max(axis=1)
        # The worst faces first: their new corners often cover for their neighbours.
        chosen = np.union1d(chosen, far[heights[worst > max(reach, worst.max() / 2)].argmax(axis=1)])
        far = np.setdiff1d(far[heights.max(axis=0) > reach], chosen)
    return chosen
