"""Observations that are images: (worlds, channels, height, width), from 0 to 1 or as bytes."""

import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.errors import require
from mjfleet.scene.selection import Selection
from mjfleet.scene.sensors.camera import CameraSensor


def camera_depth(env: Env, sensor: CameraSensor, far: float, near: float = 0.0) -> Tensor:
    """0 at `near` m and closer, and 1 at `far` and beyond. A pixel without a reading is 1 too."""
    require(0 <= near < far, "far must be beyond near, and near not negative")
    depth = sensor.depth[:, None]
    return (depth.where(depth > 0, far) - near).div_(far - near).clamp_(0, 1)


def camera_rgb(env: Env, sensor: CameraSensor) -> Tensor:
    """Red, green and blue, as bytes."""
    return sensor.rgb.permute(0, 3, 1, 2)


def camera_mask(env: Env, sensor: CameraSensor, object: Selection) -> Tensor:
    """255 where the camera sees one of the selected bodies, and 0 elsewhere."""
    selected = torch.isin(sensor.bodies, object.body_model_ids)
    return (255 * selected.byte())[sensor.segmentation][:, None]
