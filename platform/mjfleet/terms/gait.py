"""Terms that shape how legs move. `robot` selects one site on each foot, in the contact sensor's order."""

import math

import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.term import mirrored
from mjfleet.errors import require
from mjfleet.scene.selection import Selection
from mjfleet.scene.sensors.contact import ContactSensor
from mjfleet.terms import mirrors
from mjfleet.terms.commands import VelocityCommand


@mirrored(mirrors.gait_clock)
def gait_phase(env: Env, period: float) -> Tensor:
    """An observation: the sine and cosine of a clock that starts with the episode and turns every `period` s."""
    angle = _angle(env, period)
    return torch.cat([angle.sin(), angle.cos()], dim=1)


class FeetFollowGait:
    """1 when each foot swings up by `height` m in its half of the `gait_phase` cycle, and stands in the other.

    `offsets` are the feet's shares of a cycle: a trot has 0 and 0.5 on the diagonals. A foot on the
    ground is `rest_height` m above it. All feet stay down while the command is zero. The share `worst`
    of the reward is that of the worst foot, and the rest is the mean, in which one dragging foot costs little.
    """

    def __init__(
        self,
        env: Env,
        robot: Selection,
        sensor: ContactSensor,
        command: VelocityCommand,
        period: float,
        offsets: tuple[float, ...],
        height: float,
        rest_height: float = 0.0,
        worst: float = 0.0,
    ) -> None:
        feet = robot.names["site"]
        require(len(offsets) == len(feet) == len(sensor.names), f"offsets and the sensor must each match {feet}")
        require(0 <= worst <= 1, "worst is a share, so it is within [0, 1]")
        self._worst = worst
        self._env, self._feet, self._sensor, self._command = env, robot.sites, sensor, command
        self._period, self._height, self._rest_height = period, height, rest_height
        self._offsets = 2 * math.pi * torch.tensor(offsets, device=env.device)

    def __call__(self) -> Tensor:
        swing = (_angle(self._env, self._period) + self._offsets).sin().clamp(min=0) * self._command.moving[:, None]
        lift = self._env.scene.ground.clearance(self._feet.pos_w) - self._rest_height
        # Height pays from the first millimetre, and contact tells a stance from a hover.
        on_path = 1 - (lift / self._height - swing).abs()
        on_time = self._sensor.found == (swing < 0.1)
        scores = on_path + on_time
        mean = scores.mean(dim=1)
        return (mean.lerp(scores.amin(dim=1), self._worst) if self._worst else mean) / 2


def feet_air_time(env: Env, sensor: ContactSensor, command: VelocityCommand, threshold: float = 0.2) -> Tensor:
    """At each landing, the time by which the foot's flight outlasted `threshold` s."""
    flight = sensor.landed_after
    return ((flight - threshold) * (flight > 0)).sum(dim=1) * command.moving


def feet_slip(env: Env, robot: Selection, sensor: ContactSensor) -> Tensor:
    """The squared horizontal speed of the feet that touch."""
    return (robot.sites.lin_vel_w[..., :2].square().sum(dim=2) * sensor.found).sum(dim=1)


def _angle(env: Env, period: float) -> Tensor:
    angle = env.clock.step[:, None] * (2 * math.pi * env.dt / period)
    return angle + 2 * math.pi * env.clock.gait_lead if env.clock.gait_lead else angle
