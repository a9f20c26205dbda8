"""An entity in a compiled scene: its elements by name, and their state."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeVar, get_args

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import within
from mjfleet.scene.actuators.cfg import SCALAR_JOINTS
from mjfleet.scene.actuators.description import Actuator
from mjfleet.scene.actuators.efforts import Efforts
from mjfleet.scene.names import Patterns, as_index, find
from mjfleet.scene.parts.initial_state import is_floating
from mjfleet.scene.readings import Frames, Readings
from mjfleet.scene.rotations import rotate, rotate_inverse

T = TypeVar("T")
Kind = Literal["body", "joint", "geom", "site", "actuator"]
KINDS: tuple[Kind, ...] = get_args(Kind)
Found = tuple[list[int], list[str]]


class Entity:
    """Names have no prefix here, and ids count within the entity. Joints are its hinges and slides."""

    def __init__(
        self, name: str, readings: Readings, actuators: Sequence[Actuator], default_pose: Mapping[str, float]
    ) -> None:
        model = readings.sim.models.layout
        self.name, self.readings = name, readings
        self.names: dict[Kind, tuple[str, ...]] = {}
        self.model_ids: dict[Kind, np.ndarray] = {}
        """For each kind of element, their ids in the scene's `MjModel`."""
        everything: dict[Kind, np.ndarray] = {
            "body": np.arange(model.nbody),
            "joint": np.flatnonzero(np.isin(model.jnt_type, SCALAR_JOINTS)),
            "geom": np.arange(model.ngeom),
            "site": np.arange(model.nsite),
            "actuator": np.arange(model.nactuator),
        }
        for kind, ids in everything.items():
            named = {i: mujoco.mj_id2name(model, mujoco.mju_str2Type(kind), i) or "" for i in ids}
            own = {i: full.removeprefix(f"{name}/") for i, full in named.items() if full.startswith(f"{name}/")}
            self.names[kind], self.model_ids[kind] = tuple(own.values()), np.array(list(own), dtype=int)
        self.root_body = int(self.model_ids["body"][0])
        self.floating = is_floating(model, self.root_body)
        free = model.jnt_type == mujoco.mjtJoint.mjJNT_FREE
        free &= np.isin(model.jnt_bodyid, self.model_ids["body"])
        self.free_joints = list(zip(model.jnt_qposadr[free].tolist(), model.jnt_dofadr[free].tolist(), strict=True))
        """Where each free body starts in `qpos` and `qvel`. A floating entity's root comes first."""
        self.actuators = [actuators[i] for i in self.model_ids["actuator"]]
        with within(f"scene.entities.{name}.default_joint_pos"):
            self.stated_defaults = {i: x for pattern, x in default_pose.items() for i in self.find("joint", pattern)[0]}
        self.data = EntityData(self)

    @property
    def body_names(self) -> tuple[str, ...]:
        return self.names["body"]

    @property
    def joint_names(self) -> tuple[str, ...]:
        return self.names["joint"]

    def find(self, kind: Kind, patterns: Patterns, preserve_order: bool = False) -> Found:
        """The ids and names of the elements that match."""
        ids = find(patterns, self.names[kind], f"{kind} of {self.name}", preserve_order)
        return ids, [self.names[kind][i] for i in ids]

    def find_bodies(self, patterns: Patterns, preserve_order: bool = False) -> Found:
        return self.find("body", patterns, preserve_order)

    def find_joints(self, patterns: Patterns, preserve_order: bool = False) -> Found:
        return self.find("joint", patterns, preserve_order)

    def find_geoms(self, patterns: Patterns, preserve_order: bool = False) -> Found:
        return self.find("geom", patterns, preserve_order)

    def find_sites(self, patterns: Patterns, preserve_order: bool = False) -> Found:
        return self.find("site", patterns, preserve_order)

    def find_actuators(self, patterns: Patterns, preserve_order: bool = False) -> Found:
        return self.find("actuator", patterns, preserve_order)

    def frames(self, objtype: str, names: tuple[str, ...]) -> Frames:
        """`objtype` is MuJoCo's: `site`, `xbody` for a body's frame, or `body` for its centre of mass."""
        return Frames(self.readings, objtype, [f"{self.name}/{name}" for name in names])


class EntityData:
    """An entity's state, with a leading axis of worlds. `_w` is the world frame, and `_b` the root body's.

    Joints and a floating root are read from the state. Everything else comes from sensors, and is
    one physics substep older. A linear velocity is that of the frame's origin, and not of the centre of mass.
    """

    def __init__(self, entity: Entity) -> None:
        self._sim = sim = entity.readings.sim
        model, joints = sim.models.layout, entity.model_ids["joint"]
        self._qpos = as_index(model.jnt_qposadr[joints], sim.device)
        self._qvel = as_index(model.jnt_dofadr[joints], sim.device)
        self._free = entity.free_joints[0] if entity.floating else None
        self._root = entity.frames("xbody", entity.body_names[:1])
        self._root_com = entity.frames("body", entity.body_names[:1])
        self._efforts = Efforts(entity.readings, entity.actuators)
        self._minus_z = torch.tensor([0.0, 0.0, -1.0], device=sim.device)
        self._nominal_down = self._direction(torch.tensor(model.opt.gravity, device=sim.device))
        self._cache: dict[str, Any] = {}
        self.bodies = entity.frames("xbody", entity.body_names)
        self.sites = entity.frames("site", entity.names["site"])
        default = model.key("init").qpos[model.jnt_qposadr[joints]]
        default[list(entity.stated_defaults)] = list(entity.stated_defaults.values())
        limits = np.where(model.jnt_limited[joints, None], model.jnt_range[joints], [-np.inf, np.inf])
        self.default_joint_pos = torch.tensor(default, dtype=torch.float32, device=sim.device)
        """(joints,), the same in all worlds."""
        self.joint_pos_limits = torch.tensor(limits, dtype=torch.float32, device=sim.device)
        """(joints, 2); infinite where there is none."""

    def invalidate(self) -> None:
        """Forget what was derived from the state before it changed."""
        self._cache.clear()

    def cached(self, name: str, compute: Callable[[], T]) -> T:
        """What several terms derive from the state, worked out once until that changes."""
        if name not in self._cache:
            self._cache[name] = compute()
        return self._cache[name]

    def sense_all(self) -> None:
        for frames in (self.bodies, self.sites, self._root_com):
            frames.read_all()
        _ = self.actuator_force

    @property
    def joint_pos(self) -> Tensor:
        return self._sim.qpos[:, self._qpos]

    @property
    def joint_vel(self) -> Tensor:
        return self._sim.qvel[:, self._qvel]

    @property
    def actuator_force(self) -> Tensor:
        """As MuJoCo has it: before the gear, and before a joint's own limit."""
        return self._efforts.force

    @property
    def actuator_effort(self) -> Tensor:
        """N m or N that each actuator exerts on what it drives, after its gear and all limits."""
        return self._efforts.effort

    @property
    def root_pos_w(self) -> Tensor:
        return self._root.pos_w[:, 0] if self._free is None else self._sim.qpos.narrow(1, self._free[0], 3)

    @property
    def root_quat_w(self) -> Tensor:
        return self._root.quat_w[:, 0] if self._free is None else self._sim.qpos.narrow(1, self._free[0] + 3, 4)

    @property
    def root_com_pos_w(self) -> Tensor:
        return self._root_com.pos_w[:, 0]

    @property
    def root_lin_vel_w(self) -> Tensor:
        return self._root.lin_vel_w[:, 0] if self._free is None else self._sim.qvel.narrow(1, self._free[1], 3)

    @property
    def root_ang_vel_w(self) -> Tensor:
        return self._root.ang_vel_w[:, 0] if self._free is None else rotate(self.root_quat_w, self.root_ang_vel_b)

    @property
    def root_lin_vel_b(self) -> Tensor:
        if self._free is None:
            return self.cached("lin_vel", lambda: rotate_inverse(self.root_quat_w, self.root_lin_vel_w))
        return self.cached("in_root_frame", self._in_root_frame)[0]

    @property
    def root_ang_vel_b(self) -> Tensor:
        if self._free is None:
            return rotate_inverse(self.root_quat_w, self.root_ang_vel_w)
        return self._sim.qvel.narrow(1, self._free[1] + 3, 3)  # MuJoCo keeps it in the body frame

    @property
    def projected_gravity_b(self) -> Tensor:
        """The direction of each world's own gravity as the root body sees it. Without gravity, that of -z."""
        if self._free is None:
            return self.cached("gravity", lambda: rotate_inverse(self.root_quat_w, self._down()))
        return self.cached("in_root_frame", self._in_root_frame)[1]

    @property
    def body_pos_w(self) -> Tensor:
        return self.bodies.pos_w

    @property
    def body_quat_w(self) -> Tensor:
        return self.bodies.quat_w

    @property
    def site_pos_w(self) -> Tensor:
        return self.sites.pos_w

    def _in_root_frame(self) -> Tensor:
        """A floating root's velocity and the way down. Most tasks read both, and turning one takes as many launches."""
        velocity = self.root_lin_vel_w
        return rotate_inverse(self.root_quat_w, torch.stack([velocity, self._down().expand_as(velocity)]))

    def _down(self) -> Tensor:
        drawn = self._sim.patched("gravity")
        return self._nominal_down if drawn is None else self._direction(drawn)

    def _direction(self, gravity: Tensor) -> Tensor:
        strength = gravity.norm(dim=-1, keepdim=True)
        return torch.where(strength > 0, (gravity / strength).float(), self._minus_z)
