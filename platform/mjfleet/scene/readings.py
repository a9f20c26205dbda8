"""Reads frames and forces through MuJoCo sensors, which is all that a CPU pool returns besides state."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import ConfigError
from mjfleet.scene.assembly.compose import Reading
from mjfleet.scene.names import Index, as_index
from mjfleet.sim.backend import Backend

_WIDTHS = {"framepos": 3, "framequat": 4, "framelinvel": 3, "frameangvel": 3, "actuatorfrc": 1}


class Readings:
    """Finds readings in `sensordata`. While `rehearsing`, it notes the missing ones and makes up values."""

    def __init__(self, sim: Backend, rehearsing: bool) -> None:
        model = sim.models.layout
        self.sim, self.rehearsing = sim, rehearsing
        self.wanted: dict[Reading, None] = {}  # an ordered set: what is read together stays adjacent
        self._starts = {model.sensor(i).name: model.sensor_adr[i] for i in range(model.nsensor)}

    def columns(self, kind: str, objtype: str, names: Sequence[str], width: int) -> Index | None:
        readings = [Reading(kind, objtype, name) for name in names]
        if missing := [reading for reading in readings if reading.name not in self._starts]:
            if not self.rehearsing:
                raise ConfigError(
                    f"{kind} of {missing[0].objname!r} is not sensed, because no term read it when the scene "
                    "was built. Read it on every call of a term, or set sense_all on the entity."
                )
            self.wanted |= dict.fromkeys(missing)
            return None
        starts = np.array([self._starts[reading.name] for reading in readings], dtype=int)
        return as_index((starts[:, None] + np.arange(width)).ravel(), self.sim.device)


class Sensed:
    """Some elements of one kind, whose sensors are looked up on first use."""

    def __init__(self, readings: Readings, objtype: str, names: Sequence[str]) -> None:
        self._readings, self._objtype, self._names = readings, objtype, names
        self._columns: dict[str, Index | None] = {}

    def read(self, kind: str, width: int | None = None) -> Tensor:
        """(worlds, elements, width)."""
        width = width or _WIDTHS[kind]
        if kind not in self._columns:
            self._columns[kind] = self._readings.columns(kind, self._objtype, self._names, width)
        sim, columns = self._readings.sim, self._columns[kind]
        shape = (sim.num_worlds, len(self._names), width)
        if columns is None:
            return torch.full(shape, 0.5, device=sim.device)  # as a quaternion, this has unit length
        return sim.sensordata[:, columns].view(shape)


class Frames(Sensed):
    """Poses and velocities of some bodies or sites, in the world frame: (worlds, elements, 3 or 4)."""

    @property
    def pos_w(self) -> Tensor:
        return self.read("framepos")

    @property
    def quat_w(self) -> Tensor:
        return self.read("framequat")

    @property
    def lin_vel_w(self) -> Tensor:
        return self.read("framelinvel")

    @property
    def ang_vel_w(self) -> Tensor:
        return self.read("frameangvel")

    def read_all(self) -> None:
        for kind in ("framepos", "framequat", "framelinvel", "frameangvel"):
            self.read(kind)
