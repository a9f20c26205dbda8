"""Sorts an entity's variants into families, whose members can share one batch of worlds.

Members have the same structure. Their geoms go into common slots, named by (body, role, ordinal),
and a member with fewer meshes than the slots is padded.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import mujoco
import numpy as np

from mjfleet.errors import require
from mjfleet.scene.actuators.cfg import SCALAR_JOINTS
from mjfleet.scene.parts.part import Part

# What may differ within a family. Every other field of the compiled model must be equal.
BODY_FIELDS = ("body_mass", "body_inertia", "body_ipos", "body_iquat")
DOF_FIELDS = ("dof_armature", "dof_damping", "dof_frictionloss")
GEOM_FIELDS = (
    *("geom_dataid", "geom_size", "geom_rbound", "geom_aabb", "geom_pos", "geom_quat"),
    *("geom_friction", "geom_solref", "geom_solimp", "geom_solmix", "geom_margin", "geom_gap"),
)
_DERIVED_OR_VISUAL = (
    *("geomnum", "geomadr", "bvhnum", "bvhadr", "sameframe", "simple", "simplenum", "subtreemass", "invweight0"),
    *("M0", "acc0", "length0", "matid", "rgba"),
)
_IGNORED = ("body_margin", "body_contype", "body_conaffinity", "dof_length", "geom_bodyid")
_STRUCTURE = ("body", "jnt", "dof", "site", "actuator", "tendon", "wrap", "eq", "sensor", "pair", "exclude")
_NAMED = {
    "body": "nbody",
    "joint": "njnt",
    "site": "nsite",
    "actuator": "nactuator",
    "sensor": "nsensor",
    "tendon": "ntendon",
}
_ROLES = ("primitive", "visual", "collision")


class Slot(NamedTuple):
    body: str
    role: str
    ordinal: int

    def __str__(self) -> str:
        return f"{self.role} geom {self.ordinal} of body {self.body!r}"


class Shape:
    """What decides whether a variant fits in a family."""

    def __init__(self, name: str, part: Part) -> None:
        self.name, self.part = name, part
        model, counts = part.model, Counter[tuple[str, str]]()
        self.geoms: dict[Slot, int] = {}
        """The id, in the part's own model, of the geom in each slot, in the order of the spec."""
        for geom in part.spec.geoms:
            require(
                geom.type not in (mujoco.mjtGeom.mjGEOM_HFIELD, mujoco.mjtGeom.mjGEOM_SDF),
                f"variant {name!r} has a height field or an SDF geom, which cannot vary",
            )
            mesh_role = "collision" if geom.contype or geom.conaffinity else "visual"
            key = geom.parent.name, mesh_role if geom.type == mujoco.mjtGeom.mjGEOM_MESH else "primitive"
            self.geoms[Slot(*key, counts[key])] = model.geom(geom.name).id
            counts[key] += 1
        self.structure = self._structure()

    def geom_traits(self, slot: Slot) -> dict[str, Any]:
        """What MuJoCo Warp cannot hold per world: the type, the contact bits, `condim`, `priority` and more."""
        return {name: getattr(self.part.model, name)[self.geoms[slot]].tolist() for name in _shared_fields("geom")}

    def _structure(self) -> dict[str, Any]:
        model = self.part.model
        facts: dict[str, Any] = {
            f"the {kind} names": [
                mujoco.mj_id2name(model, mujoco.mju_str2Type(kind), i) for i in range(getattr(model, n))
            ]
            for kind, n in _NAMED.items()
        }
        facts["the primitive geoms"] = [str(slot) for slot in self.geoms if slot.role == "primitive"]
        facts |= {name: getattr(model, name).tolist() for kind in _STRUCTURE for name in _shared_fields(kind)}
        for body in model.jnt_bodyid[model.jnt_type == mujoco.mjtJoint.mjJNT_FREE]:
            facts["body_pos"][body] = facts["body_quat"][body] = None  # a free body's pose is state
        scalar = model.jnt_qposadr[np.isin(model.jnt_type, SCALAR_JOINTS)]
        facts["the joints' reference positions"] = model.qpos0[scalar].tolist()
        facts["the initial joint positions"] = self.part.start.qpos[scalar].tolist()
        for what, part in (("velocities", "qvel"), ("controls", "ctrl"), ("activations", "act")):
            facts[f"the initial {what}"] = getattr(self.part.start, part).tolist()
        # The same geom has other ids in other variants, so references to geoms are compared by slot.
        slots, geom = {index: str(slot) for slot, index in self.geoms.items()}, mujoco.mjtObj.mjOBJ_GEOM
        for name, to_geom in [
            ("pair_geom1", [True] * model.npair),
            ("pair_geom2", [True] * model.npair),
            ("sensor_objid", model.sensor_objtype == geom),
            ("sensor_refid", model.sensor_reftype == geom),
            ("wrap_objid", model.wrap_type >= int(mujoco.mjtWrap.mjWRAP_SPHERE)),
        ]:
            facts[name] = [slots[i] if is_geom else i for i, is_geom in zip(facts[name], to_geom, strict=True)]
        return facts


@dataclass
class Family:
    members: dict[int, Shape] = field(default_factory=dict)
    """By their index among all of the entity's variants."""
    donors: dict[Slot, Shape] = field(default_factory=dict)
    """The first member that fills each slot."""
    names: dict[Slot, str] = field(default_factory=dict)
    """A slot keeps its geoms' name if they all have the same. Otherwise it is `BODY_ROLE0`, and so on."""

    @property
    def first(self) -> Shape:
        return next(iter(self.members.values()))

    def add(self, index: int, shape: Shape) -> None:
        self.members[index] = shape
        for slot, geom in shape.geoms.items():
            self.donors.setdefault(slot, shape)
            name = shape.part.model.geom(geom).name
            if name.startswith("_") or self.names.setdefault(slot, name) != name:
                self.names[slot] = f"{slot.body}_{slot.role}{slot.ordinal}"

    def slots_of(self, body: str) -> list[Slot]:
        slots = [slot for slot in self.donors if slot.body == body]
        return sorted(slots, key=lambda slot: (_ROLES.index(slot.role), slot.ordinal))

    def mismatch(self, shape: Shape) -> str | None:
        """Why a variant cannot join, if it cannot."""
        comparisons = [("", self.first, self.first.structure, shape.structure)]
        for slot in sorted(shape.geoms.keys() & self.donors.keys()):
            donor = self.donors[slot]
            comparisons.append((f" of {slot}", donor, donor.geom_traits(slot), shape.geom_traits(slot)))
        for where, member, ours, theirs in comparisons:
            for fact in ours if ours != theirs else ():
                if ours[fact] != theirs[fact]:
                    return (
                        f"variant {shape.name!r} differs from {member.name!r} in {fact}{where}: "
                        f"{theirs[fact]} against {ours[fact]}"
                    )
        return None


def sort_into_families(parts: Mapping[str, Part], several: bool) -> list[Family]:
    families: list[Family] = []
    for index, (name, part) in enumerate(parts.items()):
        shape = Shape(name, part)
        home = next((family for family in families if family.mismatch(shape) is None), None)
        if home is None:
            require(
                several or not families,
                f"{families and families[0].mismatch(shape)}. Make them agree, or set mixed_topologies: true "
                "to give each kind its own shards.",
            )
            families.append(home := Family())
        home.add(index, shape)
    return families


@cache
def _shared_fields(kind: str) -> tuple[str, ...]:
    """Found by name, so that a field which a later MuJoCo adds is compared without our knowing of it."""
    free = (*BODY_FIELDS, *DOF_FIELDS, *GEOM_FIELDS, *_IGNORED, "pair_signature")
    names = [name for name in dir(mujoco.MjModel) if name.startswith(f"{kind}_") and name not in free]
    return tuple(name for name in names if name.split("_", 1)[1] not in _DERIVED_OR_VISUAL)
