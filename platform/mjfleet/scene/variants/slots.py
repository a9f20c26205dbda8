"""Fits a family's variants to its slots: as padded specs, and as a table of per-world values."""

from dataclasses import replace

import mujoco
import numpy as np

from mjfleet.scene.assembly.compose import qpos_of
from mjfleet.scene.parts.part import Part
from mjfleet.scene.variants.families import BODY_FIELDS, DOF_FIELDS, GEOM_FIELDS, Family, Shape, Slot
from mjfleet.sim.models import VariantTable

_PAD_SIZE = 1e-3  # m
# m from its body. Warp treats a geom without a mesh as a point, which could still touch things.
_PARKED = 1e4
_GEOM_SETTINGS = [
    name
    for name, member in vars(mujoco.MjsGeom).items()
    if isinstance(member, property) and member.fset and name not in ("name", "classname", "plugin", "compiler")
]


def padded(family: Family, shape: Shape, collidable: bool) -> Part:
    """A variant with a geom in every slot, in the family's order.

    Pads are inert, unless they must be `collidable`, in the one model that stands for the whole family.
    """
    spec = shape.part.spec.copy()
    geoms = dict(zip(shape.geoms, spec.geoms, strict=True))
    renamed = {geom.name: family.names[slot] for slot, geom in geoms.items()}
    for geom in geoms.values():
        geom.name = ""  # so that the new names cannot clash with old ones on the way
    for body in spec.bodies:
        own = [slot for slot in geoms if slot.body == body.name]
        slots = family.slots_of(body.name)
        in_place = next((i for i, slot in enumerate(slots) if own[i : i + 1] != [slot]), len(slots))
        for slot in slots[in_place:]:
            if slot in geoms:
                geoms[slot] = _move_to_end(spec, geoms[slot])
            else:
                geoms[slot] = _add_pad(spec, body, family.donors[slot] if collidable else None, slot)
    for slot, geom in geoms.items():
        geom.name = family.names[slot]
    for pair in spec.pairs:
        pair.geomname1, pair.geomname2 = renamed[pair.geomname1], renamed[pair.geomname2]
    for sensor in spec.sensors:
        if sensor.objtype == mujoco.mjtObj.mjOBJ_GEOM:
            sensor.objname = renamed[sensor.objname]
        if sensor.reftype == mujoco.mjtObj.mjOBJ_GEOM:
            sensor.refname = renamed[sensor.refname]
    return replace(shape.part, spec=spec)


def variant_table(name: str, family: Family, layout: mujoco.MjModel, first_mesh: int) -> VariantTable:
    """Each member's values, from its own compile. Its meshes follow `first_mesh`, member by member."""
    part, slots = family.first.part, list(family.donors)
    bodies = np.array([layout.body(f"{name}/{part.model.body(i).name}").id for i in range(1, part.model.nbody)])
    geoms = np.array([layout.geom(f"{name}/{family.names[slot]}").id for slot in slots], dtype=int)
    elements = dict.fromkeys(BODY_FIELDS, bodies) | dict.fromkeys(GEOM_FIELDS, geoms)
    elements |= dict.fromkeys(DOF_FIELDS, np.flatnonzero(np.isin(layout.dof_bodyid, bodies)))
    # Rows start as the layout's values, which is what stays in an empty slot.
    count = max(family.members) + 1
    values = {field: np.repeat(getattr(layout, field)[ids][None], count, axis=0) for field, ids in elements.items()}
    elements["init_qpos"], values["init_qpos"] = qpos_of(layout, name, part), np.zeros((count, part.model.nq))
    values["geom_dataid"][:], values["geom_pos"][:] = -1, _PARKED
    is_mesh = np.array([slot.role != "primitive" for slot in slots], dtype=bool)
    for index, shape in family.members.items():
        model = shape.part.model
        filled = [column for column, slot in enumerate(slots) if slot in shape.geoms]
        own = [shape.geoms[slots[column]] for column in filled]
        for field in GEOM_FIELDS:
            values[field][index, filled] = getattr(model, field)[own]
        values["geom_dataid"][index, filled] = np.where(is_mesh[filled], first_mesh + model.geom_dataid[own], -1)
        first_mesh += model.nmesh
        for field in (*BODY_FIELDS, *DOF_FIELDS):
            values[field][index] = getattr(model, field)[field in BODY_FIELDS :]  # less the world body
        values["init_qpos"][index] = shape.part.start.qpos
    return VariantTable(name, elements, values)


def _move_to_end(spec: mujoco.MjSpec, geom: mujoco.MjsGeom) -> mujoco.MjsGeom:
    """A spec has no way to reorder geoms."""
    moved = geom.parent.add_geom()
    for setting in _GEOM_SETTINGS:
        setattr(moved, setting, getattr(geom, setting))
    if geom.frame is not None:
        moved.set_frame(geom.frame)
    spec.delete(geom)
    return moved


def _add_pad(spec: mujoco.MjSpec, body: mujoco.MjsBody, donor: Shape | None, slot: Slot) -> mujoco.MjsGeom:
    """It adds no mass, because the body's inertia is stated."""
    if donor is None:  # wholly transparent, so that rays pass through it too
        return body.add_geom(
            type=mujoco.mjtGeom.mjGEOM_SPHERE, size=(_PAD_SIZE, 0, 0), contype=0, conaffinity=0, rgba=(0, 0, 0, 0)
        )
    corners = _PAD_SIZE * np.vstack([np.zeros(3), np.eye(3)])
    mesh = spec.add_mesh(name=f"pad: {slot}", uservert=corners.ravel(), scale=(1, 1, 1))
    pad, original = body.add_geom(), donor.part.spec.geoms[list(donor.geoms).index(slot)]
    for setting in _GEOM_SETTINGS:
        setattr(pad, setting, getattr(original, setting))
    pad.meshname = mesh.name
    return pad
