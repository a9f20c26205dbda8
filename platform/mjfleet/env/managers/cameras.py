"""When each camera takes an image, and what each episode's draws do to it."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mjfleet.env.managers.history import History
from mjfleet.env.random import Random, to_normal
from mjfleet.errors import require
from mjfleet.scene.rotations import quat_from_rotvec
from mjfleet.scene.sensors.camera import CameraSensor
from mjfleet.sim.queries import matrix_of

if TYPE_CHECKING:
    from mjfleet.env.env import Env

_TINY = 1e-7
_OF_EACH_CAMERA = ("camera_pos", "camera_rot", "camera_fovy", "camera_delay")
_OF_DEPTH = ("depth_noise", "depth_dropout")
_OF_COLOR = ("body_color", "ground_color", "light_intensity", "light_rot")


class CameraManager:
    """A rehearsal needs only the images' shapes, so it leaves them blank."""

    def __init__(self, env: "Env") -> None:
        feeds = [_Feed(env, sensor, index) for index, sensor in enumerate(env.scene.cameras.values())]
        self._feeds = [] if env.scene.readings.rehearsing else feeds

    def start(self, ids: Tensor) -> None:
        """After some worlds' reset."""
        for feed in self._feeds:
            feed.start(ids)

    def advance(self) -> None:
        """After a control step."""
        for feed in self._feeds:
            feed.advance()


class _Feed:
    def __init__(self, env: "Env", sensor: CameraSensor, index: int) -> None:
        self._env, self._sensor, self._random = env, sensor, Random(env.clock, f"scene.sensors.{sensor.name}")
        self._images_per_step = (sensor.cfg.rate_hz or 1 / env.dt) * env.dt
        require(
            self._images_per_step < 1 + 1e-6,
            f"scene.sensors.{sensor.name}.rate_hz is above the control rate of {1 / env.dt:g} Hz",
        )
        own = (*_OF_EACH_CAMERA, *_OF_DEPTH * ("depth" in sensor.images))
        self._drawn: dict[str, Tensor] = {}
        for name in (*own, *_OF_COLOR * ("rgb" in sensor.images)):
            if (values := env.randomizer.applied(name)) is not None:
                self._drawn[name] = values[:, index] if name in own else values
        self._latest, self._in_transit = sensor.images, {}
        if longest := env.randomizer.delay("camera_delay")[1]:
            memory = env.memory.scope(f"cameras/{sensor.name}/in_transit")
            for kind, image in sensor.images.items():
                self._in_transit[kind] = History(memory, kind, longest + 1, *image.shape[1:], dtype=image.dtype)
            self._latest = {kind: history.frames[:, -1] for kind, history in self._in_transit.items()}

    def start(self, ids: Tensor) -> None:
        self._capture(ids)
        for kind, history in self._in_transit.items():
            history.fill(ids, self._latest[kind][ids])
            self._sensor.images[kind][ids] = self._latest[kind][ids]

    def advance(self) -> None:
        for kind, history in self._in_transit.items():
            history.push(self._latest[kind].clone())
        self._capture(self._due())
        for kind, history in self._in_transit.items():
            self._sensor.images[kind].copy_(history.delayed(self._drawn["camera_delay"]))

    def _due(self) -> Tensor:
        """By each world's own clock. For a slower camera, the host waits to learn which."""
        if self._images_per_step > 1 - 1e-6:
            return self._env.sim.all_ids
        steps = self._env.clock.step.double()
        taken, before = ((count * self._images_per_step + 1e-6).floor() for count in (steps, steps - 1))
        return (taken > before).nonzero()[:, 0]

    def _capture(self, ids: Tensor) -> None:
        for rows, images in self._sensor.render(ids, self._changes()):
            for kind, image in images.items():
                self._latest[kind][rows] = self._spoiled(image, rows) if kind == "depth" else image

    def _changes(self) -> dict[str, Tensor]:
        drawn, changes = self._drawn, {}
        if "camera_pos" in drawn:
            changes["offset"] = drawn["camera_pos"]
        if "camera_rot" in drawn:
            changes["turn"] = matrix_of(quat_from_rotvec(drawn["camera_rot"]))
        if "camera_fovy" in drawn:
            half_angles = drawn["camera_fovy"][:, None].deg2rad() / 2
            changes["zoom"] = math.tan(math.radians(self._sensor.fovy) / 2) / half_angles.tan()
        if "body_color" in drawn or "ground_color" in drawn:
            unchanged = torch.zeros(self._env.num_envs, self._env.scene.model.nbody, 3, device=self._env.device)
            changes["color"] = unchanged + drawn.get("body_color", 0.0)
            changes["color"][:, :1] += drawn.get("ground_color", 0.0)
        if "light_intensity" in drawn:
            changes["brightness"] = drawn["light_intensity"][:, 0]
        if "light_rot" in drawn:
            changes["light_turn"] = matrix_of(quat_from_rotvec(drawn["light_rot"][:, 0]))
        return changes

    def _spoiled(self, depth: Tensor, ids: Tensor) -> Tensor:
        """One draw decides both whether a pixel is missing, and its noise if it is not."""
        if self._drawn.keys().isdisjoint(_OF_DEPTH):
            return depth
        draws = self._random.uniform(depth[0].numel(), ids).view_as(depth)
        if "depth_dropout" in self._drawn:
            share = self._drawn["depth_dropout"][ids, None, None]
            depth = depth * (draws > share)
            draws = draws.sub_(share).div_((1 - share).clamp(min=_TINY)).clamp_(_TINY, 1 - _TINY)
        if "depth_noise" in self._drawn:
            depth = to_normal(draws).mul_(self._drawn["depth_noise"][ids, None, None]).add_(1).clamp_(min=0).mul_(depth)
        return depth
