"""The ground: a plane, or one height field that is generated as a grid of patches."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import mujoco
import numpy as np

from mjfleet.errors import require
from mjfleet.scene.terrain.patches import PatchCfg

MAX_POINTS = 2**24  # of the height field; each randomized CPU world holds 4 bytes for each
_EVERY_CONTYPE = 2**31 - 1


@dataclass(frozen=True)
class TerrainCurriculumCfg:
    """A failure moves a world down a row. Any other ending moves it up, if the entity got far enough."""

    entity: str = "robot"
    distance: float = 1.5
    """m from the patch's origin, when the episode ends."""

    def __post_init__(self) -> None:
        require(self.distance >= 0, "distance must not be negative")


@dataclass(frozen=True)
class TerrainCfg:
    """The ground, a geom named `terrain`. The keys after `friction` are the generator's."""

    type: Literal["plane", "generator"] = "plane"
    friction: float = 0.001
    """MuJoCo takes the larger friction of two geoms. The default leaves it to whatever stands here."""
    patches: dict[str, PatchCfg] = field(default_factory=dict)
    """The columns, along y."""
    rows: int = 6
    """Levels of difficulty, along x."""
    seed: int = 0
    patch_size: float = 5.0  # m
    resolution: float = 0.1  # m
    platform: float = 1.2
    """m, the side of the flat square around each patch's origin."""
    border: float = 1.0
    """m of level ground around the grid. An episode times out halfway across it."""
    max_init_terrain_level: int | None = None
    """Worlds start spread over the rows from 0 to this one. By default, over all."""
    curriculum: TerrainCurriculumCfg | None = None

    def __post_init__(self) -> None:
        require(self.friction > 0, "friction must be positive")
        if not self.generated:
            for key, default in ((key, item.default) for key, item in self.__dataclass_fields__.items()):
                unset = key in ("type", "friction") or getattr(self, key) in (default, {})
                require(unset, f"{key} needs type: generator")
            return
        require(self.patches, "the generator needs at least one entry in patches")
        require(self.rows >= 1 and self.resolution > 0, "rows and resolution must be positive")
        require(min(self.seed, self.border) >= 0, "seed and border must not be negative")
        require(0 <= self.platform < self.patch_size < np.inf, "platform must be from 0 to less than patch_size")
        require(
            0 <= (self.max_init_terrain_level or 0) < self.rows, f"max_init_terrain_level must be 0 to {self.rows - 1}"
        )
        for name in ("patch_size", "border"):
            cells = getattr(self, name) / self.resolution
            require(abs(cells - np.round(cells)) < 1e-6, f"{name} must be a multiple of resolution")
        for name, patch in self.patches.items():
            wide = patch.type == "slope" or patch.feature_width >= self.resolution
            require(wide, f"patches.{name}: width must be at least the resolution")
        points = np.prod(2 * self.half_size / self.resolution + 1)
        require(points <= MAX_POINTS, f"the height field would have {points:,.0f} points, beyond {MAX_POINTS:,}")

    @property
    def generated(self) -> bool:
        return self.type == "generator"

    @property
    def column_names(self) -> list[str]:
        return [name for name, patch in self.patches.items() for _ in range(patch.columns)]

    @property
    def half_size(self) -> np.ndarray:
        """m along x and y, from the middle to the edge."""
        columns = sum(patch.columns for patch in self.patches.values())
        return np.array([self.rows, columns]) * self.patch_size / 2 + self.border

    @cached_property
    def heights(self) -> np.ndarray:
        """m, as (y, x), which is MuJoCo's order."""
        cells, columns = round(self.patch_size / self.resolution), self.column_names
        axis = np.linspace(-self.patch_size / 2, self.patch_size / 2, cells + 1)
        grid = np.zeros((len(columns) * cells + 1, self.rows * cells + 1))
        for row, column in np.ndindex(self.rows, len(columns)):
            difficulty = row / (self.rows - 1) if self.rows > 1 else 1.0
            random = np.random.default_rng([self.seed, row, column])
            patch = self.patches[columns[column]].heights(difficulty, axis, self.platform, random)
            grid[column * cells : (column + 1) * cells + 1, row * cells : (row + 1) * cells + 1] = patch
        return np.pad(grid, round(self.border / self.resolution)).astype(np.float32)

    @cached_property
    def origins(self) -> np.ndarray:
        """(rows, columns, 3): the middle of each patch's surface."""
        places = np.moveaxis(np.indices((self.rows, len(self.column_names))), 0, -1)
        from_corner = self.border + (places + 0.5) * self.patch_size
        x, y = np.moveaxis(np.round(from_corner / self.resolution).astype(int), -1, 0)
        return np.dstack([from_corner - self.half_size, self.heights[y, x]])

    def first_patches(self, world_ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column where worlds start, by global id."""
        turn, columns = np.divmod(world_ids, len(self.column_names))
        return turn % (self.rows if self.max_init_terrain_level is None else self.max_init_terrain_level + 1), columns

    def add_to(self, spec: mujoco.MjSpec, visuals: bool) -> None:
        ground = spec.worldbody.add_geom(name="terrain", conaffinity=_EVERY_CONTYPE)
        ground.friction[0] = self.friction
        if self.generated:
            low, span = self.heights.min(), max(np.ptp(self.heights), 1e-6)
            rows, columns = self.heights.shape
            size, data = (*self.half_size, span, 0.5), (self.heights - low).ravel() / span  # on a base of 0.5 m
            spec.add_hfield(name="terrain", nrow=rows, ncol=columns, size=size, userdata=data.tolist())
            ground.type, ground.hfieldname, ground.pos = mujoco.mjtGeom.mjGEOM_HFIELD, "terrain", (0, 0, low)
        else:
            ground.type, ground.size = mujoco.mjtGeom.mjGEOM_PLANE, (0, 0, 0.1)
        if visuals:
            self._dress(spec, ground)

    def _dress(self, spec: mujoco.MjSpec, ground: mujoco.MjsGeom) -> None:
        """Markers too are for viewing only: in physics, each site would cost time in every substep."""
        spec.add_texture(
            name="terrain",
            type=mujoco.mjtTexture.mjTEXTURE_2D,
            builtin=mujoco.mjtBuiltin.mjBUILTIN_CHECKER,
            rgb1=(0.72, 0.75, 0.78),
            rgb2=(0.69, 0.72, 0.75) if self.generated else (0.62, 0.66, 0.70),  # faint, or it hides the relief
            width=64,
            height=64,
        )
        material = spec.add_material(name="terrain", texrepeat=(2, 2), texuniform=True)
        material.textures[mujoco.mjtTextureRole.mjTEXROLE_RGB] = "terrain"
        ground.material = "terrain"
        for row, column in np.ndindex(self.origins.shape[:2]) if self.generated else ():
            name, pos = f"terrain_origin_{row}_{column}", self.origins[row, column]
            spec.worldbody.add_site(name=name, pos=pos, size=(0.1, 0.1, 0.1), rgba=(0.2, 0.6, 0.2, 0.4), group=4)
