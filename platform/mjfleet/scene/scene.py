"""A scene at run time."""

from collections import ChainMap

import numpy as np
import torch

from mjfleet.errors import unknown, within
from mjfleet.scene.actuators.controllers import Motors
from mjfleet.scene.actuators.description import describe_actuators
from mjfleet.scene.cfg import SceneCfg
from mjfleet.scene.couplings import Couplings, ResetCouplings
from mjfleet.scene.entity import Entity
from mjfleet.scene.memory import Memory
from mjfleet.scene.parts.part import added_actuators
from mjfleet.scene.readings import Readings
from mjfleet.scene.selection import SceneEntityCfg, Selection
from mjfleet.scene.sensors.builtin import BuiltinSensor, Sensor
from mjfleet.scene.sensors.camera import CameraSensor
from mjfleet.scene.terrain.ground import Ground, RoughGround
from mjfleet.sim.backend import Backend


class Scene:
    """Entities and sensors by name, over a batch of worlds: `scene["robot"]`, `scene["robot/imu"]`."""

    def __init__(
        self, cfg: SceneCfg, sim: Backend, world_ids: np.ndarray, origins: np.ndarray, rehearsing: bool = False
    ) -> None:
        self.cfg, self.sim, self.model = cfg, sim, sim.models.layout
        self.memory = Memory(sim.num_worlds, sim.device)
        self.readings = Readings(sim, rehearsing)
        self.env_origins = torch.tensor(origins, dtype=torch.float32, device=sim.device)
        """(worlds, 3). On generated terrain, those of the patches where the present episodes began."""
        if cfg.rough:
            self.env_origins = self.memory.zeros("terrain/origins", 3, keep=True).copy_(self.env_origins)
        self.ground = RoughGround(self, cfg.rough, world_ids) if cfg.rough else Ground()
        added = [added_actuators(self.model, entity, f"{name}/") for name, entity in cfg.entities.items()]
        self.actuators = describe_actuators(self.model, dict(ChainMap(*added)))
        self.entities = {
            name: Entity(name, self.readings, self.actuators, entity.default_joint_pos)
            for name, entity in cfg.entities.items()
        }
        self._configured: dict[str, Sensor] = {}
        for name, sensor in cfg.sensors.items():
            with within(f"scene.sensors.{name}"):
                self._configured[name] = sensor.build(self, name)
        self.cameras = {name: item for name, item in self._configured.items() if isinstance(item, CameraSensor)}
        names = [self.model.sensor(i).name for i in range(self.model.nsensor)]
        authored = [name for name in names if name and ":" not in name.split("/")[0]]  # ours have a colon
        self.sensors = {name: BuiltinSensor(self, name) for name in authored} | self._configured
        start = self.model.key("init")
        self.initial_ctrl = start.ctrl.copy()
        """(nu,) the controls that hold the initial state. For an actuator with a law, its target."""
        for item in self.actuators:
            if item.law and item.control == "position":
                self.initial_ctrl[item.columns[0]] = start.qpos[self.model.jnt_qposadr[item.joint]]
        self.ctrl = torch.tensor(self.initial_ctrl, dtype=torch.float32, device=sim.device).repeat(sim.num_worlds, 1)
        """(worlds, nu). Action terms overwrite their columns on every step; the rest hold the initial state."""
        self.motors = Motors(sim, self.memory, self.actuators, self.ctrl)
        self._initial_qvel = torch.tensor(start.qvel, dtype=torch.float32, device=sim.device)
        couplings = Couplings(self.model)
        # Equalities that even the initial state does not meet are meant to pull, as springs do.
        met = couplings.exist and couplings.error(start.qpos) <= couplings.tolerance
        self.couplings = ResetCouplings(couplings, sim.device) if met else None
        for name, entity in self.entities.items():
            if cfg.entities[name].sense_all:
                entity.data.sense_all()

    def __getitem__(self, name: str) -> Entity | Sensor:
        if name in self.entities:
            return self.entities[name]
        if name in self.sensors:
            return self.sensors[name]
        raise unknown("entity or sensor", name, [*self.entities, *self.sensors])

    def select(self, cfg: SceneEntityCfg) -> Selection:
        if cfg.name not in self.entities:
            raise unknown("entity", cfg.name, self.entities)
        return Selection(cfg, self.entities[cfg.name])

    def initial_qpos(self, variants: torch.Tensor, origins: torch.Tensor) -> torch.Tensor:
        """The initial state of worlds with these variants and origins."""
        qpos = self.sim.nominal_view("init_qpos", variants).to(torch.float32, copy=True)
        if self.cfg.env_spacing or self.cfg.rough:
            for entity in self.entities.values():
                for start, _ in entity.free_joints:
                    qpos[:, start : start + 3] += origins
        return qpos

    def initial_qvel(self, worlds: int) -> torch.Tensor:
        return self._initial_qvel.repeat(worlds, 1)

    def step(self, substeps: int, *others: Sensor) -> None:
        """`others` are shown every substep, besides the scene's sensors that ask for it."""
        watchers = [*(sensor for sensor in self._configured.values() if sensor.every_substep), *others]
        for substep, count in enumerate([1] * substeps if watchers else [substeps]):
            self.sim.step(self.ctrl, count, self._hook if self.motors.laws else None)
            for sensor in watchers:
                sensor.after_substep(first=substep == 0)
        self.invalidate()
        for sensor in self._configured.values():
            sensor.update(substeps * self.model.opt.timestep)

    def _hook(self, targets: torch.Tensor) -> torch.Tensor:
        self.invalidate()  # a control law may read the entities' data
        return self.motors.torques(targets)

    def invalidate(self) -> None:
        """Call after changing the simulation's state."""
        for entity in self.entities.values():
            entity.data.invalidate()
