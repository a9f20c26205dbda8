"""What a scene is made of."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import mujoco
import numpy as np

from mjfleet.config import import_callable
from mjfleet.errors import require, unknown, within
from mjfleet.scene.actuators.cfg import ActuatorCfg
from mjfleet.scene.names import Patterns
from mjfleet.scene.sensors.builtin import BuiltinSensorCfg
from mjfleet.scene.sensors.camera import CameraSensorCfg
from mjfleet.scene.sensors.contact import ContactSensorCfg
from mjfleet.scene.sensors.scans import HeightScanCfg, RayCastSensorCfg
from mjfleet.scene.terrain.cfg import TerrainCfg
from mjfleet.scene.variants.mesh_props import mesh_files, mesh_prop

SensorCfg = ContactSensorCfg | BuiltinSensorCfg | HeightScanCfg | RayCastSensorCfg | CameraSensorCfg


@dataclass(frozen=True)
class InitialStateCfg:
    """Where an entity starts. What is left out stays as in `keyframe`, or else as in the model.

    Joints that an equality couples to those of `joint_pos` follow them.
    """

    pos: tuple[float, float, float] | None = None
    """m. The root body's position if it floats. A fixed-base entity is moved by this much."""
    rot: tuple[float, float, float, float] | None = None
    """A quaternion (w, x, y, z), applied like `pos`."""
    joint_pos: dict[str, float] = field(default_factory=dict)
    """rad or m, by regular expression. Later entries win."""
    keyframe: str | None = None
    ctrl: dict[str, float] = field(default_factory=dict)
    """Controls, by a regular expression for their actuators. An activation that lags its control has caught up."""

    def __post_init__(self) -> None:
        require(self.rot is None or any(self.rot), "rot must not be all zeros; no rotation is [1, 0, 0, 0]")


@dataclass(frozen=True)
class Resize:
    """Factors on the sizes of some primitive geoms, or on the scales of some meshes."""

    kind: Literal["geom", "mesh"]
    names: Patterns
    factors: tuple[float, float, float]
    label: str = ""


@dataclass(frozen=True)
class ModelCfg:
    """A model: an MJCF, URDF or zip file, a function that returns an `MjSpec`, or a robot of MuJoCo Menagerie."""

    file: Path | None = None
    spec_fn: Callable[..., mujoco.MjSpec] | None = None
    params: dict[str, Any] = field(default_factory=dict)
    """Keyword arguments for `spec_fn`."""
    resize: tuple[Resize, ...] = ()
    menagerie: str | None = None
    """A name such as `unitree_g1`, or `franka_emika_panda/panda_nohand` for another of its files."""
    floating: bool | None = None
    """Free the root body, or weld it to the world. By default it is as in the model, which for URDF is welded."""
    packages: dict[str, Path] = field(default_factory=dict)
    """The folders of a URDF's `package://` names, where they are not around the file."""
    xacro_args: dict[str, bool | int | float | str] = field(default_factory=dict)
    """Values for a xacro file's `<xacro:arg>`."""
    repair_inertias: bool = False
    """Change the inertias that no real body has, and give a little mass to moving links that have none."""
    omit_bodies: Patterns | None = None
    """Bodies directly in `<worldbody>` to leave out, such as props that come before the robot."""
    root_frame: tuple[float, float, float, float] | None = None
    """A quaternion (w, x, y, z): new axes for the root, in its own. No part moves. Terms take z for up."""
    solid_visuals: bool = False
    """Bodies that have no collision shape collide by their visual ones."""

    def __post_init__(self) -> None:
        given = [self.file, self.spec_fn, self.menagerie]
        require(given.count(None) == 2, "give either file or spec_fn or menagerie")
        require(self.file or not self.packages, "packages go with a URDF file")
        require(self.file or not self.xacro_args, "xacro_args go with a xacro file")
        require(self.root_frame is None or any(self.root_frame), "root_frame must not be all zeros")
        require(self.spec_fn or not self.params, "params go with spec_fn, not with file")


@dataclass(frozen=True)
class SiteCfg:
    """A point on a body, for terms to select."""

    body: str
    pos: tuple[float, float, float] = (0.0, 0.0, 0.0)  # m, in the body's frame


@dataclass(frozen=True, kw_only=True)
class EntitySettings:
    """What a scene adds to an entity's model."""

    init_state: InitialStateCfg = field(default_factory=InitialStateCfg)
    actuators: dict[str, ActuatorCfg] = field(default_factory=dict)
    own_actuators: bool | Patterns = True
    """With false, the model's own actuators are dropped, so that `actuators` replaces them. Names keep only those."""
    sites: dict[str, SiteCfg] = field(default_factory=dict)
    collision_bodies: Patterns | None = None
    """Only these bodies collide, and not with each other. That is faster, and unused meshes take no memory."""
    sense_all: bool = False
    """Provide every body's and site's frame, and not just those that the task's terms read."""
    exclude_contacts: tuple[tuple[str, str], ...] = ()
    """Pairs of its bodies that pass through each other. Links that share a joint always do."""
    inactive_equalities: Patterns | None = None
    """Equalities of the model to switch off, such as a weld to a mocap body."""
    default_joint_pos: dict[str, float] = field(default_factory=dict)
    """rad or m, by regular expression: what joint terms and actions measure from, where not the initial pose."""
    exact_meshes: bool = False
    """Keep large collision meshes as they are, in place of hulls with fewer faces. That costs memory."""


@dataclass(frozen=True)
class EntityCfg(ModelCfg, EntitySettings):
    """A robot or a prop."""


@dataclass(frozen=True)
class MeshFolderCfg:
    """A variant for each mesh file, and for each subfolder of convex pieces."""

    path: Path
    scale: float = 1.0
    """Metres for each unit of the files: 0.001 for millimetres."""
    density: float = 1000.0  # kg/m^3

    def __post_init__(self) -> None:
        require(self.scale > 0 and self.density > 0, "scale and density must be positive")


@dataclass(frozen=True)
class VariantCurriculumCfg:
    """Moves worlds toward the variants whose episodes fail most."""

    every: int = 20  # iterations
    strength: float = 0.5
    """The share of worlds that is assigned by failure. The rest keep to the weights."""

    def __post_init__(self) -> None:
        require(self.every >= 1 and 0 <= self.strength <= 1, "every must be positive, and strength within [0, 1]")


@dataclass(frozen=True)
class VariantEntityCfg(EntitySettings):
    """An entity that differs from world to world."""

    variants: dict[str, ModelCfg | str | Path | Callable[..., mujoco.MjSpec]] = field(default_factory=dict)
    """Each is a spec function, its import path, a model file, or a `ModelCfg`."""
    folder: MeshFolderCfg | None = None
    assignment: dict[str, float] | Callable[[int], Sequence[int]] | None = None
    """Weights, 1 for those not named; or a function from the number of worlds to their variants' indices."""
    held_out: tuple[str, ...] = ()
    """Variants that only evaluation sees."""
    mixed_topologies: bool = False
    """Allow variants that cannot share a batch. Each kind then gets its own shards."""
    curriculum: VariantCurriculumCfg | None = None

    def __post_init__(self) -> None:
        require(self.variants or self.folder, "give variants, or a folder of meshes")
        weights = self.assignment if isinstance(self.assignment, dict) else {}
        for name in (*weights, *self.held_out):
            if name not in self.sources:
                raise unknown("variant", name, self.sources)
            require(name not in self.held_out or not weights.get(name), f"{name!r} is held out, but has a weight")
        require(all(0 <= weight < math.inf for weight in weights.values()), "weights must not be negative")
        require(self.weights.any(), "at least one variant must have a positive weight")

    @cached_property
    def sources(self) -> dict[str, ModelCfg]:
        """All variants, in order of declaration, with the folder's last."""
        sources = {}
        for name, source in self.variants.items():
            with within(f"variants.{name}"):
                sources[name] = _model_cfg(source)
        if folder := self.folder:
            for name, files in mesh_files(folder.path).items():
                require(name not in sources, f"{name!r} is both in variants and in the folder")
                sources[name] = ModelCfg(
                    None, mesh_prop, {"files": files, "scale": folder.scale, "density": folder.density}
                )
        return sources

    @cached_property
    def weights(self) -> np.ndarray:
        stated = self.assignment if isinstance(self.assignment, dict) else {}
        return np.array([0.0 if name in self.held_out else stated.get(name, 1.0) for name in self.sources])


def _model_cfg(source: ModelCfg | str | Path | Callable[..., mujoco.MjSpec]) -> ModelCfg:
    if isinstance(source, ModelCfg):
        return source
    if callable(source):
        return ModelCfg(spec_fn=source)
    is_file = isinstance(source, Path) or Path(source).suffix.lower() in (".xml", ".mjcf", ".urdf", ".xacro", ".zip")
    return ModelCfg(file=Path(source).expanduser()) if is_file else ModelCfg(spec_fn=import_callable(str(source)))


@dataclass(frozen=True)
class SceneCfg:
    """Entities under the prefix `name/`, then terrain, then sensors, then `spec_fn`."""

    entities: dict[str, EntityCfg | VariantEntityCfg] = field(default_factory=dict)
    terrain: TerrainCfg | None = None
    sensors: dict[str, SensorCfg] = field(default_factory=dict)
    option: dict[str, Any] = field(default_factory=dict)
    """MJCF `<option>` attributes, and flags as `flag_NAME`. They win over the entities' own, which otherwise hold."""
    env_spacing: float = 0.0
    """m between the worlds' origins, on a grid. Worlds never meet, so they need none."""
    spec_fn: Callable[[mujoco.MjSpec], None] | None = None
    """Edits the composed spec before it is compiled."""

    def __post_init__(self) -> None:
        require(self.entities, "a scene needs at least one entity")
        require(self.env_spacing >= 0, "env_spacing must not be negative")
        for name in self.entities:
            require(name and "/" not in name, f"the entity name {name!r} must be non-empty and without '/'")
            require(name not in self.sensors, f"{name!r} names both an entity and a sensor")
        if terrain := self.rough:
            require(not self.env_spacing, "the terrain's patches give the origins, so leave env_spacing at 0")
            if terrain.curriculum and terrain.curriculum.entity not in self.entities:
                raise unknown("terrain.curriculum.entity", terrain.curriculum.entity, self.entities)

    @property
    def rough(self) -> TerrainCfg | None:
        """The terrain, if it is generated."""
        return self.terrain if self.terrain and self.terrain.generated else None

    @property
    def cameras(self) -> dict[str, CameraSensorCfg]:
        return {name: sensor for name, sensor in self.sensors.items() if isinstance(sensor, CameraSensorCfg)}

    def origins(self, num_envs: int) -> np.ndarray:
        """(worlds, 3): where each global id first starts. Without patches, on a square grid around zero."""
        if self.rough:
            return self.rough.origins[self.rough.first_patches(np.arange(num_envs))]
        side = math.ceil(math.sqrt(num_envs))
        rows, columns = np.divmod(np.arange(num_envs), side)
        return self.env_spacing * np.stack([rows - rows[-1] / 2, columns - (side - 1) / 2, np.zeros(num_envs)], axis=1)
