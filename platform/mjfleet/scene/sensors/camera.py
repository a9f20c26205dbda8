"""Depth, colour and segmentation images."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import require, unknown
from mjfleet.scene.sensors.builtin import Sensor
from mjfleet.scene.sensors.mounting import find_body

if TYPE_CHECKING:
    from mjfleet.scene.scene import Scene
    from mjfleet.sim.rendering.images import ImageRenderer

Kind = Literal["depth", "rgb", "segmentation"]

_MAX_PIXELS = 2**22
_USUAL_FOVY = 45.0  # degrees, as in MuJoCo
_LAYOUTS = {"depth": ((), torch.float32), "rgb": ((3,), torch.uint8), "segmentation": ((), torch.int32)}


@dataclass(frozen=True, kw_only=True)
class CameraSensorCfg:
    """One of the entity's own cameras, or a new one. It looks along its -z axis, with y up, as in MuJoCo."""

    entity: str | None = None
    """Without one, a new camera is fixed at each world's origin."""
    camera: str | None = None
    """Its name in the entity's model."""
    width: int | None = None
    height: int | None = None
    """In pixels. By default the `resolution` of the model's camera."""
    data: tuple[Kind, ...] = ("depth",)
    rate_hz: float | None = None
    """By default it takes an image in every control step."""
    groups: tuple[int, ...] = (0, 1, 2)
    """The geom groups that it sees."""
    body: str | None = None
    """This and the rest are for a new camera. By default the entity's root."""
    pos: tuple[float, float, float] | None = None
    quat: tuple[float, float, float, float] | None = None
    look_at: tuple[float, float, float] | None = None
    """In place of `quat`: a point in the body's frame. The body's z axis is then up in the image."""
    fovy: float | None = None
    """The vertical field of view, in degrees. By default 45."""
    type: Literal["camera"] = "camera"

    def __post_init__(self) -> None:
        require(self.data and len(set(self.data)) == len(self.data), "data must name each kind of image once at most")
        require((self.width is None) == (self.height is None), "give both width and height")
        if self.width is not None and self.height is not None:
            require(min(self.width, self.height) > 0, "width and height must be positive")
            require(self.width * self.height <= _MAX_PIXELS, f"an image may have {_MAX_PIXELS:,} pixels at most")
        require(self.rate_hz is None or 0 < self.rate_hz < math.inf, "rate_hz must be positive")
        require(self.groups and set(self.groups) <= set(range(6)), "groups must be some of 0 to 5")
        for key in ("body", "pos", "quat", "look_at", "fovy") if self.camera else ():
            require(getattr(self, key) is None, f"{key} is for a new camera, and {self.camera!r} is the model's")
        require(self.entity or not self.body, "body needs an entity")
        require(self.quat is None or self.look_at is None, "give quat or look_at, and not both")
        require(self.quat is None or any(self.quat), "quat must not be all zeros")
        require(self.look_at != (self.pos or (0, 0, 0)), "look_at must differ from pos")
        require(self.fovy is None or 0 < self.fovy < 180, "fovy must be between 0 and 180 degrees")

    def add_to(self, spec: mujoco.MjSpec, name: str) -> None:
        if self.camera:
            self.name_among([camera.name for camera in spec.cameras], name)
            return
        body = find_body(spec, self.entity, self.body) if self.entity else spec.worldbody
        camera = body.add_camera(spec.default, name=name, pos=self.pos or (0, 0, 0), fovy=self.fovy or _USUAL_FOVY)
        camera.quat = _facing(np.subtract(self.look_at, camera.pos)) if self.look_at else self.quat or (1, 0, 0, 0)

    def name_among(self, cameras: list[str], sensor: str) -> str:
        """That of its camera in the scene."""
        if not self.camera:
            return sensor
        own = [name for name in cameras if not self.entity or name.startswith(f"{self.entity}/")]
        found = [name for name in own if self.camera in (name, name.partition("/")[2])]
        if not found:
            raise unknown(f"camera of {self.entity or 'the scene'}", self.camera, [x.split("/", 1)[-1] for x in own])
        require(len(found) == 1, f"several entities have a camera {self.camera!r}: give `entity`")
        return found[0]

    def build(self, scene: "Scene", name: str) -> Sensor:
        return CameraSensor(scene, name, self)


class CameraSensor(Sensor):
    """Its images are those that the robot has: at its rate, with any noise and delay. Row 0 is on top."""

    def __init__(self, scene: "Scene", name: str, cfg: CameraSensorCfg) -> None:
        self.name, self.cfg, self._scene, model = name, cfg, scene, scene.model
        self._camera = model.camera(cfg.name_among([model.camera(i).name for i in range(model.ncam)], name))
        perspective = model.cam_projection[self._camera.id] == mujoco.mjtProjection.mjPROJ_PERSPECTIVE
        require(perspective, "the renderer has no orthographic cameras")
        stated = model.cam_resolution[self._camera.id].tolist()
        require(cfg.width or stated != [1, 1], "give width and height, since the camera has no resolution")
        self.width, self.height = cfg.width or stated[0], cfg.height or stated[1]
        self.intrinsics = self._intrinsics()
        """fx, fy, cx and cy, in pixels from the image's top left corner. Randomization is not in them."""
        self.fovy = math.degrees(2 * math.atan(self.height / 2 / self.intrinsics[1]))
        assert scene.sim.models.appearance is not None
        self._appearance = scene.sim.models.appearance
        require(np.isin(self._appearance.model.geom_group, cfg.groups).any(), f"no geom is in the groups {cfg.groups}")
        self.bodies = torch.tensor([*model.geom_bodyid, *range(model.nbody), -1], device=scene.sim.device)
        """The body of each id in `segmentation`, and -1 for -1."""
        self._nominal = torch.tensor(self.intrinsics, dtype=torch.float32, device=scene.sim.device)
        self.images: dict[str, Tensor] = {}
        for kind in cfg.data:
            channels, dtype = _LAYOUTS[kind]
            self.images[kind] = scene.memory.zeros(
                f"cameras/{name}/{kind}", self.height, self.width, *channels, dtype=dtype
            )

    @property
    def data(self) -> Self:
        return self

    @property
    def depth(self) -> Tensor:
        """(worlds, height, width), m along the camera's axis, and 0 where it has no reading."""
        return self._image("depth")

    @property
    def rgb(self) -> Tensor:
        """(worlds, height, width, 3) bytes."""
        return self._image("rgb")

    @property
    def segmentation(self) -> Tensor:
        """(worlds, height, width) geom ids, and -1 for none. A geom that only cameras see has `ngeom` plus its body."""
        return self._image("segmentation")

    @cached_property
    def renderer(self) -> "ImageRenderer":
        from mjfleet.sim.rendering.images import ImageRenderer  # Warp takes a second to import

        sim, picture = self._scene.sim, ((self.width, self.height), self.cfg.data, self.cfg.groups)
        return ImageRenderer(self._appearance, self._camera.name, *picture, sim.num_worlds, sim.device)

    def render(self, ids: Tensor, changes: Mapping[str, Tensor]) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
        """Some worlds and their exact images, batch by batch. `changes` are the renderer's, and `zoom`, for all."""
        sim, changes = self._scene.sim, dict(changes)
        changes["intrinsics"] = self._nominal.repeat(sim.num_worlds, 1)
        if "zoom" in changes:
            changes["intrinsics"][:, :2] *= changes.pop("zoom")
        if not self._camera.bodyid[0]:
            changes["shift"] = self._scene.env_origins
        for rows in self.renderer.geoms.batches(ids):
            own = {key: values[rows] for key, values in changes.items()}
            yield rows, self.renderer.render(sim.qpos[rows], sim.variants[rows], own)

    def describe(self) -> dict[str, Any]:
        """What a real camera must match, as plain data."""
        model, camera = self._scene.model, self._camera
        return {
            "name": self.name,
            "width": self.width,
            "height": self.height,
            "intrinsics": dict(zip(("fx", "fy", "cx", "cy"), self.intrinsics, strict=True)),
            "body": model.body(camera.bodyid[0]).name,
            "pos": camera.pos.tolist(),
            "quat": camera.quat.tolist(),
            "mode": mujoco.mjtCamLight(camera.mode[0]).name.removeprefix("mjCAMLIGHT_").lower(),
            "rate_hz": self.cfg.rate_hz,
        }

    def _image(self, kind: str) -> Tensor:
        require(kind in self.images, f"add {kind} to scene.sensors.{self.name}.data")
        return self.images[kind]

    def _intrinsics(self) -> list[float]:
        model, index, size = self._scene.model, self._camera.id, np.array([self.width, self.height])
        if not model.cam_sensorsize[index, 1]:
            focal = self.height / 2 / math.tan(math.radians(model.cam_fovy[index]) / 2)
            return [focal, focal, self.width / 2, self.height / 2]
        focal, principal = model.cam_intrinsic[index].reshape(2, 2) * size / model.cam_sensorsize[index]
        return [*focal.tolist(), *(size / 2 - principal).tolist()]


def _facing(direction: np.ndarray) -> np.ndarray:
    """With z up in the image or, looking along z, x."""
    back = -direction / np.linalg.norm(direction)
    right = np.cross((1, 0, 0) if abs(back[2]) > 1 - 1e-9 else (0, 0, 1), back)
    right /= np.linalg.norm(right)
    mujoco.mju_mat2Quat(quat := np.zeros(4), np.column_stack([right, np.cross(back, right), back]).ravel())
    return quat
