"""The triangles that rays meet, in place of two things that the renderer gets wrong by itself."""

from typing import Any

import mujoco
import numpy as np
import warp as wp


def mend_meshes(context: Any, model: mujoco.MjModel) -> None:
    """Bound each mesh around its own origin, and append each height field as a mesh.

    The renderer centres half a mesh's extent on the origin, which clips a lopsided one. Its height fields have no
    sides, and take a loop in Python over every cell.
    """
    vertices = [
        model.mesh_vert[start:][:count] for start, count in zip(model.mesh_vertadr, model.mesh_vertnum, strict=True)
    ]
    ids = context.mesh_bvh_id.numpy().tolist()
    for field in range(model.nhfield):
        points, faces = _solid_height_field(model, field)
        mesh = wp.Mesh(wp.array(points, dtype=wp.vec3), wp.array(faces.ravel(), dtype=wp.int32), bvh_leaf_size=2)
        context.mesh_registry[mesh.id] = mesh  # which keeps it alive
        vertices.append(points)
        ids.append(mesh.id)
    context.mesh_bvh_id = wp.array(ids, dtype=wp.uint64)
    context.mesh_bounds_size = wp.array([np.abs(points).max(axis=0) for points in vertices], dtype=wp.vec3)


def _solid_height_field(model: mujoco.MjModel, field: int) -> tuple[np.ndarray, np.ndarray]:
    """Its surface, with cells split as `mj_ray` splits them, and walls down to its base."""
    half_x, half_y, top, base = model.hfield_size[field]
    heights = top * model.hfield(field).data
    x, y = np.meshgrid(np.linspace(-half_x, half_x, heights.shape[1]), np.linspace(-half_y, half_y, len(heights)))
    # A ring around the grid lies straight below its edge.
    rings = [np.pad(x, 1, "edge"), np.pad(y, 1, "edge"), np.pad(heights, 1, constant_values=-base)]
    ids = np.arange(rings[0].size).reshape(rings[0].shape)
    near, right, far, left = ids[:-1, :-1], ids[:-1, 1:], ids[1:, 1:], ids[1:, :-1]
    underside = ids[[0, -1, -1, 0, -1, 0], [0, 0, -1, 0, -1, -1]].reshape(2, 3)
    faces = np.vstack([np.dstack([near, right, far, near, far, left]).reshape(-1, 3), underside])
    return np.dstack(rings).reshape(-1, 3).astype(np.float32), faces
