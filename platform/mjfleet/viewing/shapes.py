"""Turns a model into rigid meshes for the browser."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import mujoco
import numpy as np
import trimesh
from mjviser import conversions

_VISIBLE_GROUPS = 3  # as in MuJoCo's viewer


@dataclass(frozen=True)
class Shape:
    """Geoms or sites of one body that one mesh can show."""

    model: mujoco.MjModel
    body: int
    geoms: list[int]
    sites: list[int]

    def mesh(self) -> trimesh.Trimesh:
        """In the body's frame."""
        if self.sites:
            return conversions.merge_sites(self.model, self.sites)
        return conversions.merge_geoms(self.model, self.geoms)

    def key(self) -> str:
        """The same for shapes that look the same, in whichever model, so that a page gets each mesh once."""
        return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in self._looks())).hexdigest()

    def _looks(self) -> Iterator[np.ndarray]:
        model = self.model
        for kind, ids in (("geom", self.geoms), ("site", self.sites)):
            yield from (getattr(model, f"{kind}_{name}")[ids] for name in ("type", "size", "pos", "quat", "rgba"))
        for geom in self.geoms:
            asset, material = model.geom_dataid[geom], model.geom_matid[geom]
            if model.geom_type[geom] == mujoco.mjtGeom.mjGEOM_MESH:
                yield model.mesh_vert[model.mesh_vertadr[asset] :][: model.mesh_vertnum[asset]]
                yield model.mesh_face[model.mesh_faceadr[asset] :][: model.mesh_facenum[asset]]
                yield model.mesh_texcoord[model.mesh_texcoordadr[asset] :][: model.mesh_texcoordnum[asset]]
            elif model.geom_type[geom] == mujoco.mjtGeom.mjGEOM_HFIELD:
                yield from (model.hfield(asset).data, model.hfield_size[asset])
            if material >= 0:
                yield model.mat_rgba[material]
                yield from (model.tex(texture).data for texture in model.mat_texid[material] if texture >= 0)


def floors(model: mujoco.MjModel) -> np.ndarray:
    """A mask of the level planes that stand still. A page draws one for all its worlds."""
    mujoco.mj_kinematics(model, data := mujoco.MjData(model))
    still = model.body_weldid[model.geom_bodyid] == 0
    return (model.geom_type == mujoco.mjtGeom.mjGEOM_PLANE) & still & (data.geom_xmat[:, 8] > 1 - 1e-9)


def visible_geoms(model: mujoco.MjModel) -> np.ndarray:
    """A mask, without the floors."""
    drawable = model.geom_type != mujoco.mjtGeom.mjGEOM_SDF
    return drawable & (model.geom_group < _VISIBLE_GROUPS) & (model.geom_rgba[:, 3] > 0) & ~floors(model)


def shapes_of(model: mujoco.MjModel) -> list[Shape]:
    geoms, sites = defaultdict(list), defaultdict(list)
    for geom in np.flatnonzero(visible_geoms(model)).tolist():
        geoms[int(model.geom_bodyid[geom])].append(geom)
    for site in np.flatnonzero(model.site_group < _VISIBLE_GROUPS).tolist():
        sites[int(model.site_bodyid[site])].append(site)
    by_texture = [
        (body, part) for body in geoms for part in conversions.group_geoms_by_visual_compat(model, geoms[body])
    ]
    return [Shape(model, body, ids, []) for body, ids in by_texture] + [
        Shape(model, body, [], ids) for body, ids in sites.items()
    ]
