"""Goals."""

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.markers import ACTUAL, COMMANDED, Marker
from mjfleet.env.random import Random
from mjfleet.env.symmetry.reflection import Reflection
from mjfleet.env.term import Command
from mjfleet.errors import require
from mjfleet.mirror import Mirror
from mjfleet.scene.memory import Memory

Range = tuple[float, float]

_ARROW_S = 0.5  # an arrow is as long as the way covered in this time


def bounds(env: Env, **ranges: Range) -> Tensor:
    """Checked ranges, as `Random.between` takes them."""
    for name, (low, high) in ranges.items():
        require(low <= high, f"{name} must be [low, high], not [{low}, {high}]")
    return torch.tensor(list(ranges.values()), device=env.device)


class UniformCommand(Command):
    """Any goal, drawn from a box with a named range for each axis."""

    def __init__(self, env: Env, memory: Memory, random: Random, ranges: dict[str, Range]) -> None:
        require(ranges, "ranges must have at least one entry")
        self.labels, self._random = tuple(ranges), random
        self.bounds: Tensor = bounds(env, **ranges)
        self.value = memory.zeros("value", len(ranges))
        self.scale: Tensor = torch.ones((), device=env.device)

    def __call__(self, ids: Tensor) -> None:
        self.value[ids] = self._draw(ids)

    def _draw(self, ids: Tensor) -> Tensor:
        middle = self.bounds.mean(dim=1, keepdim=True)
        return self._random.between(middle + (self.bounds - middle) * self.scale, ids)

    def mirror(self, reflection: Reflection) -> Mirror:
        require(
            self.labels == ("x", "y", "z"), "only a goal of x, y and z has a known mirror. Give it the key `mirror`."
        )
        return reflection.world_point()


class VelocityCommand(UniformCommand):
    """Forward and sideways speed (m/s) and turn rate (rad/s), in the robot's frame."""

    def __init__(
        self,
        env: Env,
        memory: Memory,
        random: Random,
        lin_vel_x: Range = (-1.0, 1.0),
        lin_vel_y: Range = (-0.5, 0.5),
        ang_vel_z: Range = (-1.0, 1.0),
        standing: float = 0.0,
    ) -> None:
        require(0 <= standing <= 1, "standing is the share of goals that are zero, so it is within [0, 1]")
        super().__init__(env, memory, random, {"lin_vel_x": lin_vel_x, "lin_vel_y": lin_vel_y, "ang_vel_z": ang_vel_z})
        self._standing = standing

    def _draw(self, ids: Tensor) -> Tensor:
        return super()._draw(ids) * (self._random.fork("standing").uniform(1, ids) >= self._standing)

    def mirror(self, reflection: Reflection) -> Mirror:
        return Mirror([*reflection.vector().signs[:2], reflection.spin().signs[2]])

    @property
    def moving(self) -> Tensor:
        """Which worlds are asked to go anywhere."""
        return self.value.norm(dim=1) > 0.1

    def markers(self, env: Env, world: int, data: mujoco.MjData) -> list[Marker]:
        """Above the robot, arrows for the commanded and the actual velocity. Ahead of those, how turning moves it."""
        robot = env.scene.entities.get("robot") or next(iter(env.scene.entities.values()))
        root, motion = data.body(robot.root_body), np.zeros(6)
        mujoco.mj_objectVelocity(data.model, data, mujoco.mjtObj.mjOBJ_XBODY, robot.root_body, motion, True)
        geoms = robot.model_ids["geom"]
        radius = np.max(data.model.geom_rbound[geoms], initial=0.02)
        top = np.max(data.geom_xpos[geoms, 2], initial=root.xpos[2]) + radius / 2
        forward, left, _ = root.xmat.reshape(3, 3).T
        markers = []
        rows = [(COMMANDED, self.value[world].tolist()), (ACTUAL, motion[[3, 4, 2]].tolist())]
        for number, (color, (x, y, turn)) in enumerate(rows):
            start, lever = np.array([*root.xpos[:2], top + number * radius / 3]), 2 * radius
            markers.append(Marker(start, _ARROW_S * (x * forward + y * left), color))
            markers.append(Marker(start + lever * forward, _ARROW_S * turn * lever * left, color))
        return markers
