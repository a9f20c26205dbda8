"""Loads a scene's models once, and compiles them for physics or for viewing."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import mujoco
import numpy as np

from mjfleet.errors import require, unknown, within
from mjfleet.scene.assembly.appearance import Variants, compile_appearance
from mjfleet.scene.assembly.archive import write_zip
from mjfleet.scene.assembly.compose import Reading, compile_scene, compose
from mjfleet.scene.assembly.options import merge_options
from mjfleet.scene.cfg import EntityCfg, SceneCfg, VariantEntityCfg
from mjfleet.scene.parts.hulls import needs_faces, sensed_geoms, use_hulls
from mjfleet.scene.parts.part import Part, compile_spec, load_part
from mjfleet.scene.sensors.scans import RayCastSensorCfg
from mjfleet.scene.variants.assignment import assign
from mjfleet.scene.variants.families import Family, sort_into_families
from mjfleet.scene.variants.slots import padded, variant_table
from mjfleet.sim.models import Combination, Models, join_meshes
from mjfleet.sim.rendering.appearance import Appearance

Topology = tuple[int, ...]
"""A family of each variant entity. Only worlds of one topology can share a batch."""


class SceneBuilder:
    """The only holder of model files and specs. What it builds can go to workers that have neither."""

    def __init__(self, cfg: SceneCfg) -> None:
        self.cfg = cfg
        self.axes = {name: item for name, item in cfg.entities.items() if isinstance(item, VariantEntityCfg)}
        """The entities that have variants, in the order of a `Combination`."""
        self._plain = {name: self._load(name) for name in cfg.entities if name not in self.axes}
        self._families: dict[str, list[Family]] = {}
        self._appearances: dict[Topology, Appearance] = {}
        self.family_of: list[np.ndarray] = []
        """For each axis, the family of each variant."""
        loaded = dict(self._plain)
        variants = {name: {key: self._load(name, key) for key in entity.sources} for name, entity in self.axes.items()}
        self._use_hulls(
            [*self._plain.items(), *((name, part) for name in variants for part in variants[name].values())]
        )
        for name, parts in variants.items():
            loaded |= {f"{name} ({variant})": part for variant, part in parts.items()}
            with within(f"scene.entities.{name}"):
                self._families[name] = sort_into_families(parts, several=self.axes[name].mixed_topologies)
            homes = {index: number for number, family in enumerate(self._families[name]) for index in family.members}
            self.family_of.append(np.array([homes[index] for index in range(len(parts))]))
        self._options = merge_options([(name, part.options) for name, part in loaded.items()], cfg.option)
        for name, part in loaded.items():
            require(
                part.floating or not cfg.env_spacing,
                f"scene.env_spacing cannot move the fixed base of {name}. Worlds never meet: leave it at 0.",
            )
            require(part.floating or not cfg.rough, f"scene.terrain cannot move the fixed base of {name} to a patch")
            for geom in part.spec.geoms if cfg.rough else ():
                require(
                    geom.type != mujoco.mjtGeom.mjGEOM_PLANE or not (geom.contype or geom.conaffinity),
                    f"the plane {geom.name!r} of {name} would cut through scene.terrain; use a model without a floor",
                )

    def assign(self, num_envs: int) -> np.ndarray:
        """(worlds, axes): the combination of each global id."""
        assigned = np.zeros((num_envs, len(self.axes)), dtype=int)
        for axis, (name, entity) in enumerate(self.axes.items()):
            with within(f"scene.entities.{name}"):
                assigned[:, axis] = assign(entity, num_envs)
        return assigned

    def topologies(self, variants: np.ndarray) -> np.ndarray:
        """The topology of each row of combinations."""
        families = variants.copy()
        for axis, family_of in enumerate(self.family_of):
            families[:, axis] = family_of[variants[:, axis]]
        return families

    def label(self, combination: Combination) -> str:
        return ",".join(list(entity.sources)[i] for entity, i in zip(self.axes.values(), combination, strict=True))

    def combination(self, names: Mapping[str, str]) -> Combination:
        """The variants with these names, by entity. An entity that is left out holds its first."""
        for name, variant in names.items():
            if name not in self.axes:
                raise unknown("entity with variants", name, self.axes)
            if variant not in self.axes[name].sources:
                raise unknown(f"variant of {name}", variant, self.axes[name].sources)
        return tuple(list(e.sources).index(names[name]) if name in names else 0 for name, e in self.axes.items())

    def models(self, topology: Topology = (), readings: Sequence[Reading] = ()) -> Models:
        """The physics layout of a topology, and each variant's fields. It has no visual meshes or textures."""
        families = self._families_of(topology)
        parts = {name: padded(family, family.first, collidable=True) for name, family in families.items()}
        layout, tables = self._compile(parts, readings), []
        first_mesh = layout.nmesh
        for name, family in families.items():
            tables.append(variant_table(name, family, layout, first_mesh))
            first_mesh += sum(shape.part.model.nmesh for shape in family.members.values())
        has_rays = any(isinstance(sensor, RayCastSensorCfg) for sensor in self.cfg.sensors.values())
        if topology not in self._appearances and (self.cfg.cameras or (has_rays and layout.nhfield)):
            self._appearances[topology] = self._appearance(families, layout)
        return Models(layout, tuple(tables), appearance=self._appearances.get(topology))

    def with_meshes(self, models: Models, topology: Topology) -> Models:
        """`models`, with every variant's meshes in one store."""
        shapes = [shape for family in self._families_of(topology).values() for shape in family.members.values()]
        return (
            replace(models, meshes=join_meshes([models.layout, *(s.part.model for s in shapes)])) if shapes else models
        )

    def compile_variant(self, combination: Combination, readings: Sequence[Reading] = ()) -> mujoco.MjModel:
        """The whole physics model of one combination, in the layout of its topology."""
        families = self._families_of(tuple(self.topologies(np.array([combination], dtype=int))[0]))
        parts = {
            name: padded(family, family.members[index], collidable=False)
            for (name, family), index in zip(families.items(), combination, strict=True)
        }
        return self._compile(parts, readings)

    def view(self, combination: Combination | None = None) -> tuple[mujoco.MjSpec, mujoco.MjModel]:
        """The full scene of one combination, with its own meshes and materials, for looking at."""
        indices = dict(zip(self.axes, combination or self.combination({}), strict=True))
        variants = {name: list(self.axes[name].sources)[index] for name, index in indices.items()}
        parts = {name: self._load(name, variants.get(name), visuals=True) for name in self.cfg.entities}
        spec = self._compose_view(parts)
        return spec, compile_scene(spec, parts)

    def to_zip(self, path: Path | str, variants: Mapping[str, str] | None = None) -> None:
        """Write the full scene with its assets. Its keyframe `init` is the initial state."""
        write_zip(*self.view(self.combination(variants or {})), Path(path))

    def _compose_view(self, parts: Mapping[str, Part]) -> mujoco.MjSpec:
        """Other sensors than cameras name geoms by their slots, which a view does not have."""
        cfg = replace(self.cfg, sensors=dict(self.cfg.cameras)) if self.axes else self.cfg
        return compose(cfg, parts, self._options, visuals=True)

    def _appearance(self, families: Mapping[str, Family], physics: mujoco.MjModel) -> Appearance:
        parts, entities = {name: self._load(name, visuals=True) for name in self._plain}, {}
        for name, family in families.items():
            members = {index: self._load(name, shape.name, visuals=True) for index, shape in family.members.items()}
            parts[name], entities[name] = next(iter(members.values())), Variants(family, members)
        spec = self._compose_view({name: parts[name] for name in self.cfg.entities})
        with within("scene.sensors"):
            return compile_appearance(spec, entities, physics)

    def _use_hulls(self, parts: Sequence[tuple[str, Part]]) -> None:
        if needs_faces(self.cfg, [part.spec for _, part in parts]):
            return
        for name, part in parts:
            if not self.cfg.entities[name].exact_meshes:
                changed = use_hulls(part.spec, part.model, sensed_geoms(self.cfg, name))
                if changed and name in self.axes:  # Warp takes a variant's meshes from its own model
                    part.model = compile_spec(part.spec)

    def _families_of(self, topology: Iterable[int]) -> dict[str, Family]:
        return {name: self._families[name][number] for name, number in zip(self.axes, topology, strict=True)}

    def _compile(self, variants: Mapping[str, Part], readings: Sequence[Reading]) -> mujoco.MjModel:
        parts = {name: variants.get(name) or self._plain[name] for name in self.cfg.entities}
        return compile_scene(compose(self.cfg, parts, self._options, readings), parts)

    def _load(self, name: str, variant: str | None = None, visuals: bool = False) -> Part:
        entity = self.cfg.entities[name]
        with within(f"scene.entities.{name}" + (f".variants.{variant}" if variant else "")):
            return load_part(entity if isinstance(entity, EntityCfg) else entity.sources[str(variant)], entity, visuals)
