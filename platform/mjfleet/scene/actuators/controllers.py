"""Controllers that run outside MuJoCo, before every physics substep, as a real motor driver's would."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from mjfleet.scene.cfg import EntitySettings
from mjfleet.scene.entity import Entity
from mjfleet.scene.memory import Memory
from mjfleet.scene.names import as_index
from mjfleet.sim.backend import Backend


class Motors:
    """The scene's `pd` and `dc_motor` actuators. Arrays span all actuators, and `explicit` marks these."""

    def __init__(
        self, sim: Backend, memory: Memory, entities: Mapping[str, Entity], cfgs: Mapping[str, EntitySettings]
    ) -> None:
        model, device = sim.models.layout, sim.device
        self._sim, self.explicit = sim, np.zeros(model.nu, dtype=bool)
        table = np.zeros((5, model.nu))
        for name, entity in entities.items():
            for cfg in cfgs[name].actuators.values():
                if cfg.explicit:
                    ids = [model.actuator(f"{name}/{joint}").id for joint in entity.find_joints(cfg.joint_names)[1]]
                    limit = cfg.effort_limit or np.inf
                    table[:, ids] = np.c_[
                        [cfg.kp, cfg.kd, limit, cfg.stall_effort or limit, cfg.velocity_limit or np.inf]
                    ]
                    self.explicit[ids] = True
        kp, kd, *curve = torch.tensor(table, device=device)
        self.nominal = {"pd_kp": kp, "pd_kd": kd}
        self.kp, self.kd = (memory.zeros(name, model.nu, keep=True).copy_(gain) for name, gain in self.nominal.items())
        joints = model.actuator_trnid[self.explicit, 0]
        self.columns = as_index(np.flatnonzero(self.explicit), device)
        self.qpos_ids, self._qvel_ids = (as_index(adr[joints], device) for adr in (model.jnt_qposadr, model.jnt_dofadr))
        self._limit, self._stall, self._top_speed = (column[self.columns].float() for column in curve)
        self.hook = self._torques if self.explicit.any() else None

    def _torques(self, targets: Tensor) -> Tensor:
        ours, speed = self.columns, self._sim.qvel[:, self._qvel_ids]
        torque = self.kp[:, ours] * (targets[:, ours] - self._sim.qpos[:, self.qpos_ids]) - self.kd[:, ours] * speed
        # Back-EMF takes torque away in the direction of motion, in proportion to speed.
        used = speed / self._top_speed
        ctrl = targets.clone()
        ctrl[:, ours] = torque.clamp(self._stall * (-1 - used), self._stall * (1 - used)).clamp(
            -self._limit, self._limit
        )
        return ctrl
