"""Takes out of a model what physics does not need."""

from collections import defaultdict

import mujoco

from mjfleet.scene.assembly.inertias import weighs

Names = dict[str, set[str]]
"""By the kind of element: geom, mesh, and so on."""


def strip_visuals(spec: mujoco.MjSpec) -> None:
    """Drop what only a renderer reads. A CPU world copies its model once it is randomized."""
    referenced = referenced_names(spec)
    for geom in spec.geoms:
        if is_visual(geom, referenced):
            spec.delete(geom)
    used = {geom.meshname for geom in spec.geoms} | referenced["mesh"]
    for element in [*spec.geoms, *spec.sites, *spec.tendons, *spec.meshes, *spec.flexes]:
        element.material = ""
    for default in _defaults(spec):
        for element in (default.geom, default.site, default.tendon, default.mesh):
            element.material = ""
    unused = [mesh for mesh in spec.meshes if mesh.name not in used]
    for asset in [*unused, *spec.skins, *spec.lights, *spec.materials, *spec.textures]:
        spec.delete(asset)


def is_visual(geom: mujoco.MjsGeom, referenced: Names) -> bool:
    """Whether this is a mesh that is only looked at."""
    physical = geom.contype or geom.conaffinity or geom.name in referenced["geom"] or weighs(geom)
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


def _defaults(spec: mujoco.MjSpec) -> list[mujoco.MjsDefault]:
    return [spec.default, *(element.classname for element in [*spec.geoms, *spec.sites])]
