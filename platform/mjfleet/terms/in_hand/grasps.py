"""Episodes that start with the object in the hand."""

import hashlib
import io
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.managers.events import ResetPlan
from mjfleet.env.random import Random
from mjfleet.errors import require
from mjfleet.scene.names import find
from mjfleet.scene.rotations import quat_from_rotvec, quat_mul
from mjfleet.scene.scene import Scene
from mjfleet.scene.selection import Selection
from mjfleet.scene.sensors.contact import ContactSensor
from mjfleet.sim.fields import Payload

log = logging.getLogger(__name__)

_METHOD = 1  # part of the cache's key: raise it when the search changes
_BATCH, _MAX_BATCHES, _FEWEST = 128, 16, 8
_CLOSE_S, _SETTLE_S, _HOLD_S, _CONTROL_S = 0.4, 0.4, 0.6, 0.05


@dataclass(frozen=True)
class _Search:
    """All that the grasps depend on, besides the model."""

    hand: str
    joints: tuple[int, ...]
    object: str
    sensor: str
    closed: tuple[float, ...]
    count: int
    joint_noise: float
    position_noise: float
    touching: int
    drift: float


class StartFromGrasp:
    """A reset event. It starts the hand and the object in one of `count` grasps that were found for the variant.

    From the initial state, the object is moved by up to `position_noise` m and turned about z, and the joints close
    to `closed`, give or take `joint_noise` rad. A grasp is kept if `touching` of the sensor's elements then touch,
    and the object moves by less than `drift` m while the servos hold the joints where they are.
    """

    def __init__(
        self,
        env: Env,
        robot: Selection,
        object: Selection,
        sensor: ContactSensor,
        random: Random,
        closed: dict[str, float] | None = None,
        count: int = 64,
        joint_noise: float = 0.25,
        position_noise: float = 0.01,
        touching: int = 2,
        drift: float = 0.01,
    ) -> None:
        require(object.entity.floating and not robot.entity.floating, "the object must float, and the hand must not")
        require(count >= 1 and drift > 0, "count and drift must be positive")
        require(0 <= touching <= len(sensor.names), f"touching must be from 0 to the sensor's {len(sensor.names)}")
        for name, actuators in zip(robot.names["joint"], robot.actuators_on_joints(), strict=True):
            require(any(item.control == "position" for item in actuators), f"joint {name!r} has no position servo")
        pose = robot.default_joint_pos.cpu().numpy().astype(float)
        for pattern, angle in (closed or {}).items():
            pose[find(pattern, robot.names["joint"], "joint")] = angle
        sensor_name = next(name for name, item in env.scene.sensors.items() if item is sensor)
        joints, settings = tuple(robot.ids["joint"]), (count, joint_noise, position_noise, touching, drift)
        self._search = _Search(robot.name, joints, object.name, sensor_name, tuple(pose.tolist()), *settings)
        self._env, self._random = env, random
        self._columns = torch.tensor(_columns(env.scene, self._search), device=env.device)
        found = env.preparations.get(f"the grasps of {object.name}", self._cached)
        self._variants = torch.tensor(list(found), dtype=torch.long, device=env.device)
        self._grasps = torch.tensor(np.array(list(found.values())), dtype=torch.float32, device=env.device)

    def __call__(self, plan: ResetPlan) -> None:
        if len(self._variants):
            same = (self._env.sim.variants[plan.ids, None] == self._variants).all(dim=2)
            drawn = (self._random.uniform(1, plan.ids)[:, 0] * self._search.count).long()
            plan.qpos[:, self._columns] = self._grasps[same.int().argmax(dim=1), drawn]

    def _cached(self, model: mujoco.MjModel, scene_of: Callable[[int], Scene]) -> np.ndarray:
        """Under a hash of the compiled model, so that no change to hand or object can meet old grasps."""
        mujoco.mj_saveModel(model, None, content := np.zeros(mujoco.mj_sizeModel(model), dtype=np.uint8))
        laws = [item.law for item in self._env.scene.actuators]
        key = hashlib.sha256(content.tobytes() + repr((_METHOD, self._search, laws)).encode()).hexdigest()
        path = _cache_folder() / f"{key}.npz"
        with suppress(Exception), np.load(io.BytesIO(path.read_bytes())) as archive:  # missing, or damaged in any way
            return archive["grasps"]
        log.info("Searching for grasps of %s. They are kept in %s.", self._search.object, path)
        grasps = _find(scene_of(_BATCH), self._search)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, grasps=grasps)  # its checksum tells a reader if it is not whole
        except OSError as error:
            log.warning("The grasps are not cached: %s", error)
        return grasps


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mjfleet", "grasps")


def _columns(scene: Scene, search: _Search) -> list[int]:
    """Of `qpos`: all of the hand's joints, and the object's pose."""
    start = scene.entities[search.object].free_joints[0][0]
    return [*scene.model.jnt_qposadr[scene.entities[search.hand].model_ids["joint"]].tolist(), *range(start, start + 7)]


@torch.no_grad()
def _find(scene: Scene, search: _Search) -> np.ndarray:
    """(count, columns). If fewer are found, they repeat."""
    generator, kept = torch.Generator().manual_seed(0), []
    for _ in range(_MAX_BATCHES):
        kept.append(_try_batch(scene, search, generator))
        if (found := sum(map(len, kept))) >= search.count:
            break
    require(
        found >= min(_FEWEST, search.count),
        f"only {found} of {_BATCH * _MAX_BATCHES} tries hold the object with {search.touching} of {search.sensor} "
        "touching. Check its size and its init_state, or change the term's `closed` or `touching`.",
    )
    grasps = torch.cat(kept)[:, _columns(scene, search)]
    return grasps[torch.arange(search.count) % found].numpy()


def _try_batch(scene: Scene, search: _Search, generator: torch.Generator) -> Tensor:
    """The `qpos` of the worlds that end in a stable grasp."""
    sim, hand, sensor = scene.sim, scene.entities[search.hand], scene.sensors[search.sensor]
    assert isinstance(sensor, ContactSensor)

    def noise(size: int) -> Tensor:
        return 2 * torch.rand(sim.num_worlds, size, generator=generator) - 1

    qpos, first = scene.initial_qpos(sim.variants, scene.env_origins), scene.entities[search.object].free_joints[0][0]
    place, pose = qpos[:, first : first + 3], qpos[:, first + 3 : first + 7]
    place[:, :2] += search.position_noise * noise(2)
    pose.copy_(quat_mul(quat_from_rotvec(torch.pi * noise(1) * torch.tensor([0.0, 0.0, 1.0])), pose))
    start = place.clone()
    _reset(scene, qpos)
    opened, closed, joints = hand.data.joint_pos.clone(), hand.data.joint_pos.clone(), list(search.joints)
    closed[:, joints] = torch.tensor(search.closed) + search.joint_noise * noise(len(joints))
    closed = closed.clamp(*hand.data.joint_pos_limits.T)
    for step in range(round((_CLOSE_S + _SETTLE_S) / _CONTROL_S)):
        _step(scene, search, opened.lerp(closed, min(1.0, (step + 1) * _CONTROL_S / _CLOSE_S)))
    grasp, stable = sim.qpos.clone(), (sensor.found.sum(dim=1) >= search.touching) & ~sim.diverged
    place = grasp[:, first : first + 3]
    stable &= (place - start).norm(dim=1) < 5 * search.drift  # one that fell may be at rest too

    _reset(scene, grasp)
    held = hand.data.joint_pos.clone()
    for _ in range(round(_HOLD_S / _CONTROL_S)):
        _step(scene, search, held)
        stable &= ((sim.qpos[:, first : first + 3] - place).norm(dim=1) < search.drift) & ~sim.diverged
    return grasp[stable]


def _reset(scene: Scene, qpos: Tensor) -> None:
    scene.memory.clear(scene.sim.all_ids)
    scene.sim.reset(scene.sim.all_ids, qpos, torch.zeros_like(scene.sim.qvel), Payload())
    scene.invalidate()


def _step(scene: Scene, search: _Search, targets: Tensor) -> None:
    """One control step, toward a position for each of the hand's joints."""
    hand = scene.entities[search.hand]
    joints = hand.model_ids["joint"].tolist()
    for servo in [item for item in hand.actuators if item.control == "position" and item.joint in joints]:
        scene.ctrl[:, servo.columns[0]] = servo.ctrl_zero + servo.ctrl_per_unit * targets[:, joints.index(servo.joint)]
    scene.step(max(1, round(_CONTROL_S / scene.model.opt.timestep)))
