"""What a scene is made of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import mujoco

from mjfleet.errors import require
from mjfleet.scene.actuators import ActuatorCfg
from mjfleet.scene.sensors import BuiltinSensorCfg, ContactSensorCfg


@dataclass(frozen=True)
class InitialStateCfg:
    """Where an entity starts. What is left out stays as in `keyframe`, or else as in the model."""

    pos: tuple[float, float, float] | None = None
    """m. The root body's position if it floats. A fixed-base entity is moved by this much."""
    rot: tuple[float, float, float, float] | None = None
    """A quaternion (w, x, y, z), applied like `pos`."""
    joint_pos: dict[str, float] = field(default_factory=dict)
    """rad or m, by regular expression. Later entries win."""
    keyframe: str | None = None

    def __post_init__(self) -> None:
        require(self.rot is None or any(self.rot), "rot must not be all zeros; no rotation is [1, 0, 0, 0]")


@dataclass(frozen=True)
class ModelCfg:
    """A model: an MJCF file, or a function that returns an `MjSpec`."""

    file: Path | None = None
    spec_fn: Callable[..., mujoco.MjSpec] | None = None
    params: dict[str, Any] = field(default_factory=dict)
    """Keyword arguments for `spec_fn`."""

    def __post_init__(self) -> None:
        require((self.file is None) != (self.spec_fn is None), "give either file or spec_fn")
        require(self.spec_fn or not self.params, "params go with spec_fn, not with file")


@dataclass(frozen=True, kw_only=True)
class EntitySettings:
    """What a scene adds to an entity's model."""

    init_state: InitialStateCfg = field(default_factory=InitialStateCfg)
    actuators: dict[str, ActuatorCfg] = field(default_factory=dict)
    sense_all: bool = False
    """Provide every body's and site's frame, and not just those that the task's terms read."""


@dataclass(frozen=True)
class EntityCfg(ModelCfg, EntitySettings):
    """A robot or a prop."""


@dataclass(frozen=True)
class TerrainCfg:
    """The ground, a geom named `terrain`."""

    type: Literal["plane"] = "plane"
    friction: float = 0.001
    """MuJoCo takes the larger friction of two geoms. The default leaves it to whatever stands here."""

    def __post_init__(self) -> None:
        require(self.friction > 0, "friction must be positive")


@dataclass(frozen=True)
class SceneCfg:
    """Entities under the prefix `name/`, then terrain, then sensors, then `spec_fn`."""

    entities: dict[str, EntityCfg] = field(default_factory=dict)
    terrain: TerrainCfg | None = None
    sensors: dict[str, ContactSensorCfg | BuiltinSensorCfg] = field(default_factory=dict)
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
