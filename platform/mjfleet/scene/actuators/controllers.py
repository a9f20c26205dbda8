"""Control laws that run outside MuJoCo, before every physics substep, as a real motor driver's would."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from mjfleet.scene.actuators.cfg import ActuatorCfg
from mjfleet.scene.actuators.description import Actuator
from mjfleet.scene.memory import Memory
from mjfleet.scene.names import as_index
from mjfleet.sim.backend import Backend


class MotorGroup:
    """The joints of one control law, as the law sees them. Tensors are (worlds, joints), in rad, rad/s and N m."""

    def __init__(self, sim: Backend, actuators: Sequence[Actuator], gains: dict[str, Tensor], targets: Tensor) -> None:
        model, joints = sim.models.layout, [actuator.joint for actuator in actuators]
        self._sim, self._gains, self._targets = sim, gains, targets
        self.joint_names = tuple(actuator.target.partition("/")[2] for actuator in actuators)
        self.columns = as_index([actuator.columns[0] for actuator in actuators], sim.device)
        """Their place in the scene's controls."""
        self._ids = as_index([actuator.id for actuator in actuators], sim.device)
        self._qpos, self._qvel = (as_index(adr[joints], sim.device) for adr in (model.jnt_qposadr, model.jnt_dofadr))

    @property
    def target(self) -> Tensor:
        """What the action terms ask for. It stays the same through a control step."""
        return self._targets[:, self.columns]

    @property
    def pos(self) -> Tensor:
        return self._sim.qpos[:, self._qpos]

    @property
    def vel(self) -> Tensor:
        return self._sim.qvel[:, self._qvel]

    @property
    def kp(self) -> Tensor:
        return self._gains["pd_kp"][:, self._ids]

    @property
    def kd(self) -> Tensor:
        return self._gains["pd_kd"][:, self._ids]

    def gain(self, name: str) -> Tensor:
        """One of the config's `gains`, as this episode drew it."""
        return self._gains[f"law_gain/{name}"][:, self._ids]


class Motors:
    """All actuators with a law. Gains span every actuator of the scene, and are 0 for the others."""

    def __init__(self, sim: Backend, memory: Memory, actuators: Sequence[Actuator], targets: Tensor) -> None:
        self._sim, self._targets = sim, targets
        table = {"pd_kp": np.zeros(len(actuators)), "pd_kd": np.zeros(len(actuators))}
        for actuator in actuators:
            for name, value in _gains(actuator.law).items() if actuator.law else ():
                table.setdefault(name, np.zeros(len(actuators)))[actuator.id] = value
        self.nominal = {name: torch.tensor(values, device=sim.device) for name, values in table.items()}
        self.gains = {name: memory.zeros(name, len(row), keep=True).copy_(row) for name, row in self.nominal.items()}
        self.kp, self.kd = self.gains["pd_kp"], self.gains["pd_kd"]
        self.latest = targets
        """The controls of the last substep."""
        self.laws: list[tuple[MotorGroup, Callable[[], Tensor]]] = []
        if built_in := [item for item in actuators if item.law and item.law.type != "custom"]:
            group = self.group(built_in)
            self.laws.append((group, _SpeedLimitedPd(group, [item.law for item in built_in if item.law])))

    def group(self, actuators: Sequence[Actuator]) -> MotorGroup:
        return MotorGroup(self._sim, actuators, self.gains, self._targets)

    def torques(self, targets: Tensor) -> Tensor:
        """The controls of one substep."""
        ctrl = self.latest = targets.clone()
        for group, law in self.laws:
            ctrl[:, group.columns] = law()
        return ctrl


class _SpeedLimitedPd:
    """The law of `pd` and `dc_motor`."""

    def __init__(self, motors: MotorGroup, cfgs: Sequence[ActuatorCfg]) -> None:
        limits = [cfg.effort_limit or np.inf for cfg in cfgs]
        stall = [cfg.stall_effort or limit for cfg, limit in zip(cfgs, limits, strict=True)]
        curve = [limits, stall, [cfg.velocity_limit or np.inf for cfg in cfgs]]
        self._motors = motors
        self._limit, self._stall, self._top_speed = torch.tensor(curve, device=motors.pos.device)

    def __call__(self) -> Tensor:
        motors = self._motors
        torque = motors.kp * (motors.target - motors.pos) - motors.kd * motors.vel
        used = motors.vel / self._top_speed  # back-EMF takes torque away in the direction of motion
        return torque.clamp(self._stall * (-1 - used), self._stall * (1 - used)).clamp(-self._limit, self._limit)


def _gains(cfg: ActuatorCfg) -> dict[str, float]:
    return {"pd_kp": cfg.kp, "pd_kd": cfg.kd} | {f"law_gain/{name}": value for name, value in cfg.gains.items()}
