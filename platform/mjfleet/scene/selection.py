"""Picks elements of an entity for a term, once."""

from dataclasses import dataclass

import mujoco
import numpy as np
from torch import Tensor

from mjfleet.errors import require
from mjfleet.scene.entity import Entity, Kind
from mjfleet.scene.names import Patterns, as_index


@dataclass(frozen=True)
class SceneEntityCfg:
    """Elements by regular expression, by id, or both if they agree. A kind left out is selected whole."""

    name: str
    joint_names: Patterns | None = None
    joint_ids: tuple[int, ...] | None = None
    body_names: Patterns | None = None
    body_ids: tuple[int, ...] | None = None
    site_names: Patterns | None = None
    site_ids: tuple[int, ...] | None = None
    geom_names: Patterns | None = None
    geom_ids: tuple[int, ...] | None = None
    actuator_names: Patterns | None = None
    actuator_ids: tuple[int, ...] | None = None
    preserve_order: bool = False
    """Order the elements as the patterns are, and not as the model is."""


class Selection:
    """A resolved `SceneEntityCfg`. Its `*_ids` index the entity's data: `data.joint_pos[:, joint_ids]`."""

    def __init__(self, cfg: SceneEntityCfg, entity: Entity) -> None:
        self.name, self.entity, self.data = cfg.name, entity, entity.data
        self.ids = {kind: _resolve(cfg, entity, kind) for kind in entity.names}
        self.names = {kind: tuple(entity.names[kind][i] for i in ids) for kind, ids in self.ids.items()}
        self.model_ids = {kind: entity.model_ids[kind][ids] for kind, ids in self.ids.items()}
        sim = entity.readings.sim
        self._model = model = sim.models.layout
        self.joint_ids = as_index(self.ids["joint"], sim.device)
        self.body_ids = as_index(self.ids["body"], sim.device)
        self.site_ids = as_index(self.ids["site"], sim.device)
        self.geom_ids = as_index(self.ids["geom"], sim.device)
        self.actuator_ids = as_index(self.ids["actuator"], sim.device)
        self.qpos_ids = as_index(model.jnt_qposadr[self.model_ids["joint"]], sim.device)
        """The selected joints in the scene's `qpos`."""
        self.qvel_ids = as_index(model.jnt_dofadr[self.model_ids["joint"]], sim.device)
        self.bodies = entity.frames("xbody", self.names["body"])
        self.sites = entity.frames("site", self.names["site"])
        self.default_joint_pos = self.data.default_joint_pos[self.joint_ids]
        self.joint_pos_limits = self.data.joint_pos_limits[self.joint_ids]

    @property
    def joint_pos(self) -> Tensor:
        return self.data.joint_pos[:, self.joint_ids]

    @property
    def joint_vel(self) -> Tensor:
        return self.data.joint_vel[:, self.joint_ids]

    def joint_actuators(self) -> np.ndarray:
        """For each selected joint, the model id of the actuator that drives it, or -1."""
        direct = np.flatnonzero(self._model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT)
        driver = dict(zip(self._model.actuator_trnid[direct, 0], direct, strict=True))
        return np.array([driver.get(joint, -1) for joint in self.model_ids["joint"]], dtype=int)


def _resolve(cfg: SceneEntityCfg, entity: Entity, kind: Kind) -> list[int]:
    patterns, ids, count = getattr(cfg, f"{kind}_names"), getattr(cfg, f"{kind}_ids"), len(entity.names[kind])
    if ids is not None:
        require(all(0 <= i < count for i in ids), f"{kind}_ids {list(ids)}: {cfg.name} has only 0 to {count - 1}")
    if patterns is None:
        return list(range(count) if ids is None else ids)
    found, _ = entity.find(kind, patterns, cfg.preserve_order)
    require(
        ids is None or list(ids) == found,
        f"{kind}_names {patterns!r} are ids {found}, but {kind}_ids is {ids}",
    )
    return found
