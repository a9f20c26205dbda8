"""What all sensors share, and MuJoCo's own."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import mujoco
from torch import Tensor

from mjfleet.errors import unknown

if TYPE_CHECKING:
    from mjfleet.scene.scene import Scene

_SENSOR_TYPES = {name.removeprefix("mjSENS_").lower(): kind for name, kind in mujoco.mjtSensor.__members__.items()}


class Sensor:
    """Anything in a scene that is read and not moved."""

    every_substep = False
    """Whether it needs `after_substep`, which makes the backend take substeps one at a time."""

    def after_substep(self, first: bool) -> None:
        pass

    def update(self, dt: float) -> None:
        """Called after each control step of `dt` seconds."""


class BuiltinSensor(Sensor):
    """A MuJoCo sensor, from an entity's model or from config."""

    def __init__(self, scene: "Scene", name: str) -> None:
        sensor = scene.model.sensor(name)
        self.id, self._sim = sensor.id, scene.sim
        self._columns = slice(int(sensor.adr[0]), int(sensor.adr[0] + sensor.dim[0]))

    @property
    def data(self) -> Tensor:
        """(worlds, dim)."""
        return self._sim.sensordata[:, self._columns]


@dataclass(frozen=True)
class BuiltinSensorCfg:
    """A MuJoCo sensor on any element of the scene, named in full: `robot/imu`."""

    kind: str  # mjtSensor in lower case: gyro, accelerometer, framepos, ...
    objname: str
    objtype: str = "site"
    refname: str | None = None
    reftype: str = "site"
    type: Literal["builtin"] = "builtin"

    def add_to(self, spec: mujoco.MjSpec, name: str) -> None:
        if self.kind not in _SENSOR_TYPES:
            raise unknown("sensor kind", self.kind, _SENSOR_TYPES)
        sensor = spec.add_sensor(name=name, type=_SENSOR_TYPES[self.kind])
        sensor.objtype, sensor.objname = mujoco.mju_str2Type(self.objtype), self.objname
        if self.refname is not None:
            sensor.reftype, sensor.refname = mujoco.mju_str2Type(self.reftype), self.refname

    def build(self, scene: "Scene", name: str) -> Sensor:
        return BuiltinSensor(scene, name)
