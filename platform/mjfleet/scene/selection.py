"""Picks elements of an entity for a term, once."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import require
from mjfleet.scene.actuators.description import Actuator
from mjfleet.scene.actuators.efforts import sum_by_joint
from mjfleet.scene.entity import KINDS, Entity, Kind
from mjfleet.scene.names import Index, Patterns, as_index
from mjfleet.scene.readings import Frames

T = TypeVar("T")

_LINKED: set[Kind] = {"joint", "actuator"}


@dataclass(frozen=True)
class SceneEntityCfg:
    """Elements by regular expression, by id, or both if they agree.

    Joints select their actuators, and actuators their joints. Any other kind that is left out is selected whole.
    """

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


class _ByKind(Mapping[Kind, T]):
    """Works out a kind when it is first read, so that only a term which needs it can be refused for it."""

    def __init__(self, make: Callable[[Kind], T]) -> None:
        self._make = make
        self.read: dict[Kind, T] = {}

    def __getitem__(self, kind: Kind) -> T:
        if kind not in self.read:
            self.read[kind] = self._make(kind)
        return self.read[kind]

    def __iter__(self) -> Iterator[Kind]:
        return iter(KINDS)

    def __len__(self) -> int:
        return len(KINDS)


class Selection:
    """A resolved `SceneEntityCfg`. Its `*_ids` index the entity's data: `data.joint_pos[:, joint_ids]`."""

    def __init__(self, cfg: SceneEntityCfg, entity: Entity) -> None:
        self.name, self.entity, self.data = cfg.name, entity, entity.data
        self._model, self._device = entity.readings.sim.models.layout, entity.readings.sim.device
        self._preserve_order = cfg.preserve_order
        self._given = {kind: ids for kind in KINDS if (ids := _resolve(cfg, entity, kind)) is not None}
        self.ids = _ByKind(self._ids)
        self.names = _ByKind(lambda kind: tuple(entity.names[kind][i] for i in self.ids[kind]))
        self.model_ids = _ByKind[np.ndarray](lambda kind: entity.model_ids[kind][self.ids[kind]])

    @cached_property
    def joint_ids(self) -> Index:
        return as_index(self.ids["joint"], self._device)

    @cached_property
    def body_ids(self) -> Index:
        return as_index(self.ids["body"], self._device)

    @cached_property
    def site_ids(self) -> Index:
        return as_index(self.ids["site"], self._device)

    @cached_property
    def geom_ids(self) -> Index:
        return as_index(self.ids["geom"], self._device)

    @cached_property
    def actuator_ids(self) -> Index:
        return as_index(self.ids["actuator"], self._device)

    @cached_property
    def qpos_ids(self) -> Index:
        """The selected joints in the scene's `qpos`."""
        return as_index(self._model.jnt_qposadr[self.model_ids["joint"]], self._device)

    @cached_property
    def qvel_ids(self) -> Index:
        return as_index(self._model.jnt_dofadr[self.model_ids["joint"]], self._device)

    @cached_property
    def body_model_ids(self) -> Tensor:
        """The selected bodies in the scene's model."""
        return torch.tensor(self.model_ids["body"], device=self._device)

    @cached_property
    def bodies(self) -> Frames:
        return self.entity.frames("xbody", self.names["body"])

    @cached_property
    def sites(self) -> Frames:
        return self.entity.frames("site", self.names["site"])

    @cached_property
    def actuators(self) -> list[Actuator]:
        return [self.entity.actuators[i] for i in self.ids["actuator"]]

    @cached_property
    def default_joint_pos(self) -> Tensor:
        return self.data.default_joint_pos[self.joint_ids]

    @cached_property
    def joint_pos_limits(self) -> Tensor:
        return self.data.joint_pos_limits[self.joint_ids]

    @property
    def joint_pos(self) -> Tensor:
        return self.data.joint_pos[:, self.joint_ids]

    @property
    def joint_vel(self) -> Tensor:
        return self.data.joint_vel[:, self.joint_ids]

    @property
    def effort(self) -> Tensor:
        """N m or N, after gears and limits, for each selected actuator. Those that share a joint add up to one."""
        effort = self.data.actuator_effort[:, self.actuator_ids]
        return effort if self._by_joint is None else effort @ self._by_joint

    def actuators_on_joints(self) -> list[list[Actuator]]:
        """For each selected joint, the selected actuators that sit on it."""
        candidates = [self.entity.actuators[i] for i in self._given.get("actuator", range(len(self.entity.actuators)))]
        return [[item for item in candidates if item.joint == joint] for joint in self.model_ids["joint"]]

    def joint_actuators(self) -> np.ndarray:
        """For each selected joint, the model id of the last actuator on it, or -1."""
        return np.array([items[-1].id if items else -1 for items in self.actuators_on_joints()], dtype=int)

    def ignored(self) -> str | None:
        """Once a term has been called: how it passed over what the config selects, if it did."""
        given, read = set(self._given), set(self.ids.read)
        if given >= _LINKED and set(self._moved(self._given["actuator"])) != set(self._given["joint"]):
            return "its joints and its actuators select different things. Give only one of the two."
        honoured = given | _LINKED if given & _LINKED else given
        keys = " and ".join(f"{kind}_names" for kind in self._given)
        if given and read and not read & honoured:
            kind = next(kind for kind in KINDS if kind in read)
            return f"{keys} would be ignored, since the term reads every {kind}. Select with {kind}_names."
        if not read and self._given.get("body", [0]) != [0]:
            return f"body_names would be ignored, since the term reads the root, {self.entity.body_names[0]!r}."
        return None

    @cached_property
    def _by_joint(self) -> Tensor | None:
        return sum_by_joint(self.actuators, self._device)

    def _ids(self, kind: Kind) -> list[int]:
        if kind in self._given:
            return self._given[kind]
        if kind == "actuator" and "joint" in self._given:
            return self._actuators_of_joints()
        if kind == "joint" and "actuator" in self._given:
            for index in self._given["actuator"]:
                name = self.entity.names["actuator"][index]
                require(self._moved([index]), f"the term reads joints, and actuator {name!r} moves no hinge or slide")
            joints = self._moved(self._given["actuator"])
            return joints if self._preserve_order else sorted(joints)
        return list(range(len(self.entity.names[kind])))

    def _moved(self, actuators: list[int]) -> list[int]:
        own = self.entity.model_ids["joint"].tolist()
        return list(dict.fromkeys(own.index(j) for i in actuators for j in self.entity.actuators[i].joints if j in own))

    def _actuators_of_joints(self) -> list[int]:
        joints, names = self._given["joint"], self.entity.names
        moved = [self._moved([index]) for index in range(len(names["actuator"]))]
        found = list(dict.fromkeys(index for joint in joints for index, own in enumerate(moved) if joint in own))
        require(found or not joints, f"no actuator drives {', '.join(names['joint'][joint] for joint in joints)}")
        for index in found:
            others = ", ".join(names["joint"][joint] for joint in moved[index] if joint not in joints)
            require(
                not others,
                f"actuator {names['actuator'][index]!r} also moves {others}, which joint_names leaves out. "
                "Select all of its joints, or use actuator_names.",
            )
        return found if self._preserve_order or joints != sorted(joints) else sorted(found)


def _resolve(cfg: SceneEntityCfg, entity: Entity, kind: Kind) -> list[int] | None:
    patterns, ids, count = getattr(cfg, f"{kind}_names"), getattr(cfg, f"{kind}_ids"), len(entity.names[kind])
    if ids is not None:
        require(all(0 <= i < count for i in ids), f"{kind}_ids {list(ids)}: {cfg.name} has only 0 to {count - 1}")
    if patterns is None:
        return None if ids is None else list(ids)
    found, _ = entity.find(kind, patterns, cfg.preserve_order)
    require(
        ids is None or list(ids) == found,
        f"{kind}_names {patterns!r} are ids {found}, but {kind}_ids is {ids}",
    )
    return found
