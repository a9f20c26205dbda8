"""What the worlds look like. It can be pickled, and does not import Warp."""

from dataclasses import dataclass

import mujoco
import numpy as np

_PLAIN_MATERIAL = {"mat_specular": 0.5, "mat_shininess": 0.5, "mat_emission": 0.0, "mat_texrepeat": (1.0, 1.0)}
_UNSTATED_RGBA = (0.5, 0.5, 0.5, 1.0)
_RGB = mujoco.mjtTextureRole.mjTEXROLE_RGB

Shapes = dict[str, np.ndarray]
"""Model fields with a row for each shape that a geom can take. Every shape has a material of its own."""


@dataclass
class Appearance:
    model: mujoco.MjModel
    """The physics model's bodies and joints, with visual geoms, lights, and the assets of all variants."""
    shapes: Shapes
    """The model's geoms come first, and then those of the variants."""
    labels: np.ndarray
    """(shapes,): its geom in the physics model or, if that has none, `ngeom` plus its body."""
    physical: np.ndarray
    """(geoms,): whether the physics has it too."""
    slots: list[tuple[np.ndarray, np.ndarray]]
    """For each axis of variation: some geoms, and the (variants, geoms) shapes that they take."""


def shapes_of(model: mujoco.MjModel) -> Shapes:
    shapes = {name: getattr(model, name).copy() for name in ("geom_pos", "geom_quat", "geom_size", "geom_dataid")}
    shapes |= {name: np.array([value] * model.ngeom) for name, value in _PLAIN_MATERIAL.items()}
    shapes["mat_rgba"] = model.geom_rgba.copy()
    shapes["mat_texid"] = np.full((model.ngeom, mujoco.mjtTextureRole.mjNTEXROLE), -1)
    for geom in np.flatnonzero(model.geom_matid >= 0).tolist():
        material = model.geom_matid[geom]
        for name in _PLAIN_MATERIAL:
            shapes[name][geom] = getattr(model, name)[material]
        if tuple(model.geom_rgba[geom]) == _UNSTATED_RGBA:  # as in MuJoCo, a stated colour wins
            shapes["mat_rgba"][geom] = model.mat_rgba[material]
        if (texture := model.mat_texid[material, _RGB]) < 0:
            continue
        if _takes_textures(model, geom):
            shapes["mat_texid"][geom, _RGB] = texture
        else:
            shapes["mat_rgba"][geom, :3] *= _mean_color(model, texture)
    return shapes


def _takes_textures(model: mujoco.MjModel, geom: int) -> bool:
    """The renderer has texture coordinates for these only."""
    if model.geom_type[geom] == mujoco.mjtGeom.mjGEOM_MESH:
        return bool(model.mesh_texcoordadr[model.geom_dataid[geom]] >= 0)
    return bool(model.geom_type[geom] == mujoco.mjtGeom.mjGEOM_PLANE)


def _mean_color(model: mujoco.MjModel, texture: int) -> np.ndarray:
    texels = model.tex(texture).data.reshape(-1, model.tex_nchannel[texture])
    return texels[:, :3].mean(axis=0) / 255
