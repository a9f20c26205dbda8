"""Contacts of an entity's bodies or geoms."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import require
from mjfleet.scene.names import Patterns, find
from mjfleet.scene.sensors.builtin import Sensor

if TYPE_CHECKING:
    from mjfleet.scene.scene import Scene

_FOUND_AND_FORCE = 0b11  # bits of mjtConDataField
_NET_FORCE = 3  # the contact sensor's reduce="netforce"


@dataclass(frozen=True)
class ContactSensorCfg:
    """Contacts of some bodies, or some geoms, of an entity."""

    entity: str
    body_names: Patterns | None = None
    geom_names: Patterns | None = None
    against_bodies: Patterns | None = None
    """Count only contacts with these, named in full: `object/.*`."""
    against_geoms: Patterns | None = None
    """The same for geoms, such as `terrain`."""
    type: Literal["contact"] = "contact"
    every_substep: bool | None = None
    """With true, `found`, `force` and the times count contacts in any substep, and with false nothing does. By
    default they show the last substep, which is cheaper, and `touched` shows all if a term reads it."""

    def __post_init__(self) -> None:
        require((self.body_names is None) != (self.geom_names is None), "give either body_names or geom_names")
        require(
            None in (self.against_bodies, self.against_geoms),
            "give against_bodies or against_geoms, not both",
        )

    def add_to(self, spec: mujoco.MjSpec, name: str) -> None:
        kind, own = _select(spec, self.body_names, self.geom_names, f"{self.entity}/")
        other_kind, others = _select(spec, self.against_bodies, self.against_geoms, "")
        for element in own:
            for number, other in enumerate(others):
                spec.add_sensor(
                    name=f"{name}:{number}:{element}",
                    type=mujoco.mjtSensor.mjSENS_CONTACT,
                    objtype=kind,
                    objname=element,
                    reftype=other_kind,
                    refname=other,
                    intprm=(_FOUND_AND_FORCE, _NET_FORCE, 1),
                )

    def build(self, scene: "Scene", name: str) -> Sensor:
        return ContactSensor(scene, name, self)


class ContactSensor(Sensor):
    """Contact, force and air time of each selected element, as (worlds, elements, ...) tensors."""

    def __init__(self, scene: "Scene", name: str, cfg: ContactSensorCfg) -> None:
        model, memory = scene.model, scene.memory.scope(name)
        self._name, self._cfg, self._memory, self._stepped = name, cfg, memory, False
        parts = [model.sensor(i) for i in range(model.nsensor) if model.sensor(i).name.startswith(f"{name}:")]
        self.names = tuple(part.name.split("/", 1)[1] for part in parts if part.name.startswith(f"{name}:0:"))
        self._sim = scene.sim
        start = int(parts[0].adr[0])
        self._columns = slice(start, start + 4 * len(parts))  # for each: a count, and a force
        self._counts = slice(self._columns.start, self._columns.stop, 4)
        self._shape = len(self.names), len(parts) // len(self.names)  # elements, and what each may touch
        self.air_time = memory.zeros("air_time", len(self.names))
        """s since the element last touched; 0 in contact."""
        self.contact_time = memory.zeros("contact_time", len(self.names))
        """s since it landed; 0 in the air."""
        self.landed_after = memory.zeros("landed_after", len(self.names))
        """s of the flight that ended in this step; otherwise 0."""
        self._peak_force = memory.zeros("peak_force", len(self.names), 3) if cfg.every_substep else None
        if cfg.every_substep:
            self._watch_substeps()

    @property
    def data(self) -> "ContactSensor":
        """The sensor itself, so that `sensor.data.force` reads like `robot.data.joint_pos`."""
        return self

    @property
    def found(self) -> Tensor:
        """Whether the element touches."""
        return self._touched if self._cfg.every_substep else self._found_now()

    @property
    def touched(self) -> Tensor:
        """Whether it touched in any substep of the last control step."""
        if self._cfg.every_substep is None and not self.every_substep:
            require(not self._stepped, f"scene.sensors.{self._name}: for a term to read `touched`, set every_substep")
            self._watch_substeps()
        return self._touched if self.every_substep else self._found_now()

    @property
    def force(self) -> Tensor:
        """N, the net contact force on the element, in the world frame. With `every_substep`, the largest."""
        return self._force_now() if self._peak_force is None else self._peak_force

    def positions(self, data: mujoco.MjData) -> np.ndarray:
        """(elements, 3): their centres."""
        names = [f"{self._cfg.entity}/{name}" for name in self.names]
        return np.array(
            [data.geom(name).xpos if self._cfg.body_names is None else data.body(name).xipos for name in names]
        )

    def after_substep(self, first: bool) -> None:
        found = self._found_now()
        self._touched.copy_(found if first else found | self._touched)
        if (peak := self._peak_force) is not None:
            force = self._force_now()
            larger = force.norm(dim=2, keepdim=True) > peak.norm(dim=2, keepdim=True)
            peak.copy_(force if first else torch.where(larger, force, peak))

    def update(self, dt: float) -> None:
        found, self._stepped = self.found, True
        torch.mul(self.air_time, found, out=self.landed_after)
        self.air_time.add_(dt).masked_fill_(found, 0.0)
        self.contact_time.add_(dt).mul_(found)

    def _watch_substeps(self) -> None:
        self.every_substep, self._touched = True, self._memory.zeros("touched", len(self.names), dtype=torch.bool)

    def _found_now(self) -> Tensor:
        counts = self._sim.sensordata[:, self._counts]
        return counts.bool() if self._shape[1] == 1 else counts.view(-1, *self._shape).any(dim=2)

    def _force_now(self) -> Tensor:
        readings = self._sim.sensordata[:, self._columns].view(-1, *self._shape, 4)
        return -readings[..., 1:].sum(2)  # MuJoCo reports the force that the element exerts


def _select(
    spec: mujoco.MjSpec, bodies: Patterns | None, geoms: Patterns | None, prefix: str
) -> tuple[mujoco.mjtObj, list[str]]:
    patterns = bodies if geoms is None else geoms
    if patterns is None:
        return mujoco.mjtObj.mjOBJ_UNKNOWN, [""]
    what, elements = ("body", spec.bodies) if geoms is None else ("geom", spec.geoms)
    names = [item.name.removeprefix(prefix) for item in elements if item.name.startswith(prefix)]
    require(names, f"no entity {prefix[:-1]!r} has a {what}")
    return mujoco.mju_str2Type(what), [prefix + names[i] for i in find(patterns, names, what)]
