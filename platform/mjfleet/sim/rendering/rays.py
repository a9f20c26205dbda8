"""Distances along rays that are fixed to a body, through the renderer's bounding volumes."""

from typing import Any

import mujoco_warp as mjw
import torch
import warp as wp
from torch import Tensor

from mjfleet.sim.rendering.appearance import Appearance
from mjfleet.sim.rendering.posing import PosedGeoms
from mjfleet.sim.warp_engine import view

_ALL_GROUPS = wp.types.vector(6, float)(-1.0)


class RayCaster:
    """`origins` and `directions` are (rays, 3), in the body's frame. Its own geoms let them pass."""

    def __init__(self, appearance: Appearance, body: int, origins: Tensor, directions: Tensor, worlds: int) -> None:
        device, shape = origins.device, (worlds, len(origins))
        no_cameras = {"cam_active": [False] * appearance.model.ncam, "cam_res": []}
        self._geoms = PosedGeoms(appearance, appearance.physical, worlds, device, **no_cameras)
        self._body, self._local = body, torch.stack([origins, directions])
        with wp.ScopedDevice(str(device)):
            self._origins, self._directions, self._normals = (wp.zeros(shape, dtype=wp.vec3) for _ in range(3))
            self._distances, self._hit = wp.zeros(shape, dtype=float), wp.zeros(shape, dtype=int)
            self._excluded = wp.full(len(origins), body, dtype=int)
        self._views = [view(array) for array in (self._origins, self._directions, self._distances)]

    def __call__(self, qpos: Tensor, variants: Tensor) -> Tensor:
        """(worlds, rays) m, and -1 where a ray meets nothing. Valid until the next call."""
        self._geoms.pose(qpos, variants)
        pos, axes = (self._geoms.engine[name][:, self._body] for name in ("xpos", "xmat"))
        turned = (axes[:, None, None] * self._local[:, :, None]).sum(dim=-1)
        origins, directions, distances = self._views
        origins.copy_(pos[:, None] + turned[:, 0])
        directions.copy_(turned[:, 1])
        self._geoms.run(self._cast, len(qpos))
        return distances

    def _cast(self, model: Any, data: Any) -> None:
        rays = (self._origins, self._directions, _ALL_GROUPS, True, self._excluded)
        mjw.rays(model, data, *rays, self._distances, self._hit, self._normals, self._geoms.context)
