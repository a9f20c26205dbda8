"""Compiles what cameras see: one model for all the variants of a topology."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import mujoco
import numpy as np

from mjfleet.errors import require
from mjfleet.scene.assembly.attaching import attach
from mjfleet.scene.parts.part import Part, compile_spec
from mjfleet.scene.variants.families import Family
from mjfleet.sim.rendering.appearance import Appearance, shapes_of

_PHYSICS_ONLY = ("sensors", "actuators", "equalities", "tendons", "pairs", "excludes", "tuples", "keys")
_CAMERA_FIELDS = ("cam_bodyid", "cam_mode", "cam_pos", "cam_quat", "cam_fovy", "cam_intrinsic", "cam_sensorsize")
_PLACEHOLDER = "appearance:empty"
_TINY, _PARKED = 1e-3, (1e3, 2e3, -3e3)  # m: the size and the place of a slot that a variant leaves empty


class _Slot(NamedTuple):
    """What the renderer cannot hold for each world."""

    body: str
    type: int
    group: int
    physical: bool
    ordinal: int = 0


class Variants(NamedTuple):
    family: Family
    parts: dict[int, Part]
    """Its members, with their visuals."""


def compile_appearance(spec: mujoco.MjSpec, entities: Mapping[str, Variants], physics: mujoco.MjModel) -> Appearance:
    """`spec` is the scene for viewing, with the first member of each family."""
    require(not spec.flexes, "cameras, and rays over a height field, cannot see flexes")
    _keep_only_visuals(spec)
    library = _compile_with_all_variants(spec, entities)
    filled = {
        name: {index: _filled_slots(library, name, index, entity.family, physics) for index in entity.parts}
        for name, entity in entities.items()
    }
    slots = {name: list(dict.fromkeys(slot for own in filled[name].values() for slot in own)) for name in entities}
    corners = _TINY * np.vstack([np.zeros(3), np.eye(3)])
    spec.add_mesh(name=_PLACEHOLDER, uservert=corners.ravel())
    for name, entity in entities.items():
        _replace_geoms_by_slots(spec, name, next(iter(entity.parts.values())), slots[name])
    model = _with_default_options(compile_spec(spec))

    labels = np.concatenate([_labels(model, physics), np.zeros(library.ngeom, dtype=int)])
    physical, tables = labels[: model.ngeom] < physics.ngeom, []
    for name in entities:
        geoms = np.array([model.geom(f"{name}:{slot}").id for slot in slots[name]], dtype=int)
        physical[geoms] = [slot.physical for slot in slots[name]]
        table = np.tile(geoms, (max(filled[name]) + 1, 1))
        for index, own in filled[name].items():
            for slot, (geom, label) in own.items():
                table[index, slots[name].index(slot)] = model.ngeom + geom
                labels[model.ngeom + geom] = label
        tables.append((geoms, table))
    ours, theirs = shapes_of(model), shapes_of(library)
    return Appearance(model, {key: np.concatenate([ours[key], theirs[key]]) for key in ours}, labels, physical, tables)


def _keep_only_visuals(spec: mujoco.MjSpec) -> None:
    """Warp then takes any model that the pool does."""
    for element in [element for kind in _PHYSICS_ONLY for element in getattr(spec, kind)]:
        spec.delete(element)
    for body in spec.bodies:
        body.plugin.active = False
    for plugin in [plugin for plugin in spec.plugins if ".sdf." not in plugin.plugin_name]:  # those make meshes
        spec.delete(plugin)
    for geom in spec.geoms:
        geom.contype = geom.conaffinity = 0
        if geom.type == mujoco.mjtGeom.mjGEOM_SDF:  # which is drawn as its mesh
            geom.type, geom.plugin.active = mujoco.mjtGeom.mjGEOM_MESH, False


def _with_default_options(model: mujoco.MjModel) -> mujoco.MjModel:
    defaults = mujoco.MjOption()
    for name in [name for name in dir(defaults) if not name.startswith("_")]:
        setattr(model.opt, name, getattr(defaults, name))
    return model


def _compile_with_all_variants(spec: mujoco.MjSpec, entities: Mapping[str, Variants]) -> mujoco.MjModel:
    """Their bodies are then taken out of `spec` again. Their assets stay, under the same ids."""
    before = {body.name for body in spec.worldbody.bodies}
    for name, entity in entities.items():
        first = next(iter(entity.parts.values())).model
        for index, part in entity.parts.items():
            same = all(np.array_equal(getattr(first, key), getattr(part.model, key)) for key in _CAMERA_FIELDS)
            require(
                same,
                f"the variants of {name} must have the same cameras, and {entity.family.members[index].name!r} differs",
            )
            _keep_only_visuals(child := part.spec.copy())
            child.option, child.memory = spec.option, spec.memory
            attach(spec, child, f"{name}:{index}", spec.worldbody.add_frame())
    library = compile_spec(spec)
    for body in [body for body in spec.worldbody.bodies if body.name not in before]:
        spec.delete(body)
    return library


def _filled_slots(
    library: mujoco.MjModel, name: str, index: int, family: Family, physics: mujoco.MjModel
) -> dict[_Slot, tuple[int, int]]:
    """Each of one variant's geoms, as its id in the library and its label."""
    member, prefix = family.members[index], f"{name}:{index}/"
    in_physics = {member.part.model.geom(geom).name: family.names[slot] for slot, geom in member.geoms.items()}
    filled, counts = {}, Counter[_Slot]()
    for own_name in [member.part.model.body(body).name for body in range(1, member.part.model.nbody)]:
        body = library.body(prefix + own_name)
        for geom in map(library.geom, range(body.geomadr[0], body.geomadr[0] + body.geomnum[0])):
            if not geom.rgba[3] or (geom.matid[0] >= 0 and not library.mat_rgba[geom.matid[0], 3]):
                continue
            solid = in_physics.get(geom.name.removeprefix(prefix))
            kind = _Slot(f"{name}/{own_name}", int(geom.type[0]), int(geom.group[0]), solid is not None)
            label = physics.geom(f"{name}/{solid}").id if solid else physics.ngeom + physics.body(kind.body).id
            filled[kind._replace(ordinal=counts[kind])] = geom.id, label
            counts[kind] += 1
    return filled


def _replace_geoms_by_slots(spec: mujoco.MjSpec, name: str, first: Part, slots: list[_Slot]) -> None:
    for geom in first.spec.geoms:
        spec.delete(spec.geom(f"{name}/{geom.name}"))
    for slot in slots:
        geom = spec.body(slot.body).add_geom(spec.default, name=f"{name}:{slot}", contype=0, conaffinity=0)
        geom.type, geom.group, geom.pos, geom.size = mujoco.mjtGeom(slot.type), slot.group, _PARKED, (_TINY,) * 3
        if geom.type == mujoco.mjtGeom.mjGEOM_MESH:
            geom.meshname = _PLACEHOLDER


def _labels(model: mujoco.MjModel, physics: mujoco.MjModel) -> np.ndarray:
    """Only a scene's `spec_fn` leaves geoms without a name, and it adds them to both in one order."""
    named = {physics.geom(geom).name: geom for geom in range(physics.ngeom)}
    unnamed = iter(geom for geom in range(physics.ngeom) if not physics.geom(geom).name)
    labels = physics.ngeom + model.geom_bodyid.astype(int)
    for geom in range(model.ngeom):
        name = model.geom(geom).name
        labels[geom] = named.get(name, labels[geom]) if name else next(unnamed, labels[geom])
    return labels
