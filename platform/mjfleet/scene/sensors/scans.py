"""Sensors that measure the surroundings: heights of the ground, and distances along rays."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import require, unknown
from mjfleet.scene.sensors.builtin import Sensor
from mjfleet.scene.sensors.mounting import find_body
from mjfleet.sim.backend import Alignment
from mjfleet.sim.queries import matrix_of

if TYPE_CHECKING:
    from mjfleet.scene.scene import Scene
    from mjfleet.sim.rendering.rays import RayCaster

MAX_POINTS = 2**14  # of one sensor


@dataclass(frozen=True, kw_only=True)
class _Mounted:
    entity: str
    body: str | None = None
    """By default the entity's root."""
    size: tuple[float, float] = (0.0, 0.0)
    """m along x and y, of a grid of points. They are in order of x, and then of y."""
    resolution: float = 0.1  # m

    def __post_init__(self) -> None:
        require(self.resolution > 0 <= min(self.size), "resolution must be positive, and size not negative")
        cells = np.array(self.size) / self.resolution
        require(np.prod(cells + 1) <= MAX_POINTS, f"a sensor may have {MAX_POINTS:,} points at most")
        require(np.allclose(cells, cells.round()), "size must be a multiple of resolution")

    def grid(self) -> np.ndarray:
        """(points, 2)."""
        axes = [np.linspace(-side / 2, side / 2, round(side / self.resolution) + 1) for side in self.size]
        return np.array(list(itertools.product(*axes)))


@dataclass(frozen=True, kw_only=True)
class HeightScanCfg(_Mounted):
    """The ground's height at a grid of points around a body."""

    size: tuple[float, float] = (1.0, 0.6)
    offset: tuple[float, float] = (0.0, 0.0)
    """m from the body to the middle of the grid."""
    alignment: Alignment = "yaw"
    """The grid turns with the body's heading, not at all, or with its whole orientation."""
    output: Literal["clearance", "height"] = "clearance"
    """How far the body is above each point, or the point's own z."""
    geom: str = "terrain"
    """A height field or a level plane, named in full."""
    type: Literal["height_scan"] = "height_scan"

    def add_to(self, spec: mujoco.MjSpec, name: str) -> None:
        find_body(spec, self.entity, self.body)

    def build(self, scene: "Scene", name: str) -> Sensor:
        return HeightScan(scene, self)


class HeightScan(Sensor):
    def __init__(self, scene: "Scene", cfg: HeightScanCfg) -> None:
        model, entity = scene.model, scene.entities[cfg.entity]
        self._sim, self._cfg, self._data = scene.sim, cfg, entity.data
        self.offsets = torch.tensor(cfg.grid() + cfg.offset, dtype=torch.float32, device=scene.sim.device)
        body = cfg.body or entity.body_names[0]
        self.body = model.body(f"{cfg.entity}/{body}").id
        self._frame = None if self.body == entity.root_body else entity.frames("xbody", (body,))
        kinds = (mujoco.mjtGeom.mjGEOM_HFIELD, mujoco.mjtGeom.mjGEOM_PLANE)
        grounds = {model.geom(i).name: int(i) for i in np.flatnonzero(np.isin(model.geom_type, kinds))}
        if cfg.geom not in grounds:
            raise unknown("height field or plane", cfg.geom, grounds)
        self._geom, self._level = grounds[cfg.geom], None
        if model.geom_type[self._geom] == mujoco.mjtGeom.mjGEOM_PLANE:
            mujoco.mj_kinematics(model, data := mujoco.MjData(model))
            require(data.geom_xmat[self._geom, 8] > 1 - 1e-9, f"the plane {cfg.geom!r} is tilted; use type: raycast")
            self._level = float(data.geom_xpos[self._geom, 2])

    @property
    def data(self) -> Self:
        return self

    @property
    def heights(self) -> Tensor:
        """(worlds, points): the z of the ground at each point, m."""
        if self._level is None:
            return self._sim.sample_heights(self._geom, self.body, self.offsets, self._cfg.alignment)
        return self.offsets.new_full((self._sim.num_worlds, len(self.offsets)), self._level)

    @property
    def values(self) -> Tensor:
        """(worlds, points), m."""
        if self._cfg.output == "height":
            return self.heights
        return (self._data.root_pos_w if self._frame is None else self._frame.pos_w[:, 0])[:, 2:] - self.heights


@dataclass(frozen=True, kw_only=True)
class RayCastSensorCfg(_Mounted):
    """Rays that are fixed to a body: from each point of the grid, one for each elevation and azimuth."""

    pos: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """m from the body to the middle of the grid."""
    elevations: tuple[float, ...] = (0.0,)
    """rad above the body's xy plane: -1.5708 is straight down."""
    azimuths: tuple[float, ...] = (0.0,)
    """rad from its x axis toward its y axis."""
    max_distance: float = 10.0  # m
    type: Literal["raycast"] = "raycast"

    def __post_init__(self) -> None:
        super().__post_init__()
        rays = len(self.grid()) * len(self.elevations) * len(self.azimuths)
        require(0 < rays <= MAX_POINTS, f"a sensor needs from 1 to {MAX_POINTS:,} rays, not {rays:,}")
        require(0 < self.max_distance < np.inf, "max_distance must be positive and finite")

    def add_to(self, spec: mujoco.MjSpec, name: str) -> None:
        body, rays = (
            find_body(spec, self.entity, self.body),
            itertools.product(self.grid(), self.elevations, self.azimuths),
        )
        for number, (point, up, around) in enumerate(rays):
            site = body.add_site(name=f"{name}:{number}", pos=np.add(self.pos, [*point, 0]), group=5)
            mujoco.mju_quatZ2Vec(site.quat, [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
            if spec.hfields:  # the renderer casts it. A free sensor keeps its place, which stored snapshots have
                spec.add_sensor(name=site.name, type=mujoco.mjtSensor.mjSENS_CLOCK)
                continue
            spec.add_sensor(
                name=site.name,
                type=mujoco.mjtSensor.mjSENS_RANGEFINDER,
                objtype=mujoco.mjtObj.mjOBJ_SITE,
                objname=site.name,
                intprm=(1, 0, 0),  # the distance alone
            )

    def build(self, scene: "Scene", name: str) -> Sensor:
        return RayCastSensor(scene, name, self)


class RayCastSensor(Sensor):
    """A ray meets any geom of the physics model, but for those of its own body."""

    def __init__(self, scene: "Scene", name: str, cfg: RayCastSensorCfg) -> None:
        self._scene, self._name, self._cfg = scene, name, cfg
        rays = len(cfg.grid()) * len(cfg.elevations) * len(cfg.azimuths)
        self.sites = scene.model.site(f"{name}:0").id + np.arange(rays)
        """The model ids of the sites along whose z axes the rays go."""
        self._first_column = None if scene.model.nhfield else int(scene.model.sensor(f"{name}:0").adr[0])

    @property
    def data(self) -> Self:
        return self

    @property
    def distances(self) -> Tensor:
        """(worlds, rays), m. A ray that meets nothing reads `max_distance`."""
        sim, limit = self._scene.sim, self._cfg.max_distance
        if self._first_column is not None:
            found = sim.sensordata[:, self._first_column :][:, : len(self.sites)]
        elif self._scene.readings.rehearsing:  # which needs only the shape
            found = sim.qpos.new_zeros(sim.num_worlds, len(self.sites))
        else:
            cached = self._scene.entities[self._cfg.entity].data.cached
            found = cached(f"rays/{self._name}", lambda: self._caster(sim.qpos, sim.variants))
        return found.clamp(max=limit).masked_fill_(found < 0, limit)

    @cached_property
    def _caster(self) -> "RayCaster":
        """MuJoCo's own rays try every cell of a height field that lies under them."""
        from mjfleet.sim.rendering.rays import RayCaster  # Warp takes a second to import

        model, sim = self._scene.model, self._scene.sim
        pos, quat = (torch.tensor(x[self.sites], device=sim.device).float() for x in (model.site_pos, model.site_quat))
        assert sim.models.appearance is not None
        body = int(model.site_bodyid[self.sites[0]])
        return RayCaster(sim.models.appearance, body, pos, matrix_of(quat)[..., 2], sim.num_worlds)
