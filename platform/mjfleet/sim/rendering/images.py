"""One camera's images of many worlds."""

from collections.abc import Mapping
from typing import Any

import mujoco_warp as mjw
import numpy as np
import torch
from torch import Tensor

from mjfleet.sim.rendering.appearance import Appearance
from mjfleet.sim.rendering.posing import PosedGeoms
from mjfleet.sim.warp_engine import view

_IMAGE_PLANE = 0.01  # m. It clips nothing, but the kernel is compiled for it


class ImageRenderer:
    """`changes` have a row for each world, and any may be left out:

    - `intrinsics`: fx, fy, cx and cy, in pixels from the top left corner. This one is needed.
    - `shift`, m along the world's axes; `offset`, m along the camera's; and `turn`, a matrix in its frame.
    - `color`, (bodies, 3) to add; `brightness`, (3,) factors; and `light_turn`, a matrix in the world frame.
    """

    def __init__(
        self,
        appearance: Appearance,
        camera: str,
        size: tuple[int, int],
        data: tuple[str, ...],
        groups: tuple[int, ...],
        worlds: int,
        device: torch.device,
    ) -> None:
        model, colored = appearance.model, "rgb" in data
        self._camera, self._size, self._data = model.camera(camera).id, size, data
        self.geoms = PosedGeoms(
            appearance,
            np.isin(model.geom_group, groups),
            worlds,
            device,
            cam_res=size,
            cam_active=(np.arange(model.ncam) == self._camera).tolist(),
            render_rgb=colored,
            render_depth="depth" in data,
            render_seg="segmentation" in data,
            use_textures=colored,
            render_skybox=colored,
            use_precomputed_rays=False,
            use_fast_math=False,
        )
        engine, context = self.geoms.engine, self.geoms.context
        context.znear = _IMAGE_PLANE
        if not colored:  # every such camera then has the same kernel
            engine.model.nlight, context.has_spot_lights, context.light_attenuation_is_default = 0, False, True
        self._sensor_size = engine.field("cam_sensorsize")[self._camera].copy_(torch.tensor(size))
        self._intrinsics = engine.expand("cam_intrinsic")[:, self._camera]
        self._labels = torch.tensor(appearance.labels, dtype=torch.int32, device=device)
        self._bodies = torch.tensor(model.geom_bodyid, dtype=torch.long, device=device)

    def render(self, qpos: Tensor, variants: Tensor, changes: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """For one of `geoms.batches`. The images are valid until the next call."""
        worlds, context = len(qpos), self.geoms.context
        shapes = self.geoms.pose(qpos, variants)
        self._move_camera(worlds, changes)
        if "rgb" in self._data:
            self._change_colors(worlds, changes)
        self.geoms.run(self.draw, worlds)
        images = {}
        if "depth" in self._data:
            images["depth"] = view(context.depth_data)[:worlds]
        if "rgb" in self._data:  # packed as blue, green, red and alpha
            images["rgb"] = view(context.rgb_data)[:worlds, :, None].view(torch.uint8)[..., :3].flip(-1)
        if "segmentation" in self._data:
            geoms = view(context.seg_data)[:worlds, :, 0].long()
            images["segmentation"] = self._labels[shapes].gather(1, geoms.clamp(min=0)).masked_fill_(geoms < 0, -1)
        return {name: pixels.unflatten(1, self._size[::-1]) for name, pixels in images.items()}

    def draw(self, model: Any, data: Any) -> None:
        mjw.render(model, data, self.geoms.context)

    def _move_camera(self, worlds: int, changes: Mapping[str, Tensor]) -> None:
        focal, centre = changes["intrinsics"].split(2, dim=1)
        self._intrinsics[:worlds] = torch.cat([focal, self._sensor_size / 2 - centre], dim=1)
        pos, axes = (self.geoms.engine[name][:worlds, self._camera] for name in ("cam_xpos", "cam_xmat"))
        if "shift" in changes:
            pos += changes["shift"]
        if "offset" in changes:
            pos += (axes * changes["offset"][:, None]).sum(dim=2)
        if "turn" in changes:
            axes.copy_(
                (axes[..., None] * changes["turn"][:, None]).sum(dim=2)
            )  # a product's rounding goes by the batch

    def _change_colors(self, worlds: int, changes: Mapping[str, Tensor]) -> None:
        fields = self.geoms.engine.per_world
        colors = fields["mat_rgba"][:worlds, :, :3]
        if "color" in changes:
            colors.add_(changes["color"][:, self._bodies]).clamp_(0, 1)
        if "brightness" in changes:  # shading is linear in both, and the headlight is compiled in
            colors *= changes["brightness"][:, None]
            fields["mat_specular"][:worlds] *= changes["brightness"].mean(dim=1, keepdim=True)
        if "light_turn" in changes:
            directions = self.geoms.engine["light_xdir"][:worlds]
            directions.copy_((changes["light_turn"][:, None] * directions[:, :, None]).sum(dim=3))
