"""What an entity's actuators exert."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mjfleet.scene.actuators.description import UNLIMITED, Actuator
from mjfleet.scene.readings import Readings, Sensed


class Efforts:
    """Tensors are (worlds, actuators)."""

    def __init__(self, readings: Readings, actuators: Sequence[Actuator]) -> None:
        self._sim, device = readings.sim, readings.sim.device
        self._forces = Sensed(readings, "actuator", [item.name for item in actuators])
        self._torques = {
            column: Sensed(readings, "actuator", [item.name])
            for column, item in enumerate(actuators)
            if item.control == "orientation"
        }
        self._gears = torch.tensor([item.gear for item in actuators], device=device)
        limited = [item for item in actuators if item.joint is not None and item.shared_force_range != UNLIMITED]
        joints = sorted({item.joint for item in limited if item.joint is not None})
        self._limited_joints = torch.tensor(joints, dtype=torch.long, device=device)
        self._joint_ranges = torch.tensor(self._sim.models.layout.jnt_actfrcrange[joints], device=device).float()
        on_joint = [[float(item.joint == joint) for joint in joints] for item in actuators]
        self._on_joint = torch.tensor(on_joint, device=device)

    @property
    def force(self) -> Tensor:
        """MuJoCo's `actuator_force`. Of an orientation servo's torque, the magnitude."""
        force = self._forces.read("actuatorfrc")[..., 0]
        if self._torques:
            force = force.clone()
            for column, torque in self._torques.items():
                force[:, column] = torque.read("actuatorfrc", width=3)[:, 0].norm(dim=1)
        return force

    @property
    def effort(self) -> Tensor:
        """After the gear. What a joint's own limit cuts off, its actuators lose in proportion."""
        effort = self.force * self._gears
        if not len(self._limited_joints):
            return effort
        drawn = self._sim.patched("jnt_actfrcrange")
        ranges = self._joint_ranges if drawn is None else drawn[:, self._limited_joints].float()
        asked = effort @ self._on_joint
        given = asked.clamp(ranges[..., 0], ranges[..., 1])
        kept = torch.where(asked == 0, 1.0, given / asked)
        return effort * (kept @ self._on_joint.T + (1 - self._on_joint.sum(dim=1)))


def sum_by_joint(actuators: Sequence[Actuator], device: torch.device) -> Tensor | None:
    """The matrix that adds up the efforts of actuators which share a joint. None if there are none such."""
    owners = [item.name if item.joint is None else item.joint for item in actuators]
    distinct = list(dict.fromkeys(owners))
    if len(distinct) == len(owners):
        return None
    return torch.tensor([[float(owner == other) for other in distinct] for owner in owners], device=device)
