"""Takes out of a model what physics does not need."""

import mujoco


def strip_visuals(spec: mujoco.MjSpec) -> None:
    """Drop what only a renderer reads. A CPU world copies its model once it is randomized."""
    sensed = {end for item in spec.sensors for end in ((item.objtype, item.objname), (item.reftype, item.refname))}
    needed = {name for kind, name in sensed if kind == mujoco.mjtObj.mjOBJ_GEOM}
    needed |= {name for pair in spec.pairs for name in (pair.geomname1, pair.geomname2)}
    inferred = spec.compiler.inertiafromgeom == mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_TRUE
    for geom in spec.geoms:
        weighs = geom.parent.name != "world" and (inferred or not geom.parent.explicitinertial)
        physical = geom.contype or geom.conaffinity or geom.name in needed or weighs
        if geom.type == mujoco.mjtGeom.mjGEOM_MESH and not physical:
            spec.delete(geom)
    used = {geom.meshname for geom in spec.geoms} | {name for kind, name in sensed if kind == mujoco.mjtObj.mjOBJ_MESH}
    for element in [*spec.geoms, *spec.sites, *spec.tendons, *spec.meshes, *spec.flexes]:
        element.material = ""
    unused = [mesh for mesh in spec.meshes if mesh.name not in used]
    for asset in [*unused, *spec.skins, *spec.lights, *spec.materials, *spec.textures]:
        spec.delete(asset)
