"""Takes out of a model what physics does not need."""

from collections import defaultdict

import mujoco

from mjfleet.scene.parts.inertias import weighs

_DROPPED_KINDS = {"material", "texture", "light", "skin", "key"}

Names = dict[str, set[str]]
"""By the kind of element: geom, mesh, and so on."""


def strip_visuals(spec: mujoco.MjSpec) -> None:
    """Drop what only a renderer reads. A CPU world copies its model once it is randomized."""
    referenced = referenced_names(spec)
    has_rays = any(sensor.type == mujoco.mjtSensor.mjSENS_RANGEFINDER for sensor in spec.sensors)
    for geom in spec.geoms:
        if material := geom.material and spec.material(geom.material):
            geom.rgba[3] = material.rgba[3]  # rays pass through what is wholly transparent
        if is_visual(geom, referenced) and not has_rays:
            spec.delete(geom)
    used = {geom.meshname for geom in spec.geoms} | referenced["mesh"]
    for element in [*spec.geoms, *spec.sites, *spec.tendons, *spec.meshes, *spec.flexes]:
        element.material = ""
    for material in spec.materials:
        name = material.name
        spec.delete(material)
        spec.add_material(name=name).textures = [""] * mujoco.mjtTextureRole.mjNTEXROLE  # see `strip_materials`
    unused = [mesh for mesh in spec.meshes if mesh.name not in used]
    stale = [item for item in spec.tuples if _DROPPED_KINDS & {mujoco.mju_type2Str(int(kind)) for kind in item.objtype}]
    inherited = list(spec.default.material.textures)  # by the blank materials
    textures = [texture for texture in spec.textures if not texture.name or texture.name not in inherited]
    for asset in [*unused, *stale, *textures, *spec.skins, *spec.lights]:
        spec.delete(asset)


def strip_materials(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
    """They stay if a site's or a tendon's class has one: MuJoCo holds on to that, whatever the element is given."""
    if (model.site_matid < 0).all() and (model.tendon_matid < 0).all():
        for asset in [*spec.materials, *spec.textures]:
            spec.delete(asset)


def is_visual(geom: mujoco.MjsGeom, referenced: Names) -> bool:
    """Whether this is a mesh that is only looked at."""
    collides = geom.contype or geom.conaffinity
    physical = collides or weighs(geom) or geom.fluid_ellipsoid or geom.name in referenced["geom"]
    return geom.type == mujoco.mjtGeom.mjGEOM_MESH and not physical


def referenced_names(spec: mujoco.MjSpec) -> Names:
    """What sensors, contact pairs and tuples name."""
    references = [(sensor.objtype, sensor.objname) for sensor in spec.sensors]
    references += [(sensor.reftype, sensor.refname) for sensor in spec.sensors]
    references += [entry for item in spec.tuples for entry in zip(item.objtype, item.objname, strict=True)]
    names: Names = defaultdict(set)
    for kind, name in references:
        names[mujoco.mju_type2Str(int(kind))].add(name)
    names["geom"] |= {name for pair in spec.pairs for name in (pair.geomname1, pair.geomname2)}
    return names
