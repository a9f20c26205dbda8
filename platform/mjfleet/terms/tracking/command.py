"""The goal of following a clip."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.managers.events import ResetPlan
from mjfleet.env.markers import Ghost
from mjfleet.env.random import Random
from mjfleet.env.term import Command, function_of
from mjfleet.errors import ConfigError, require
from mjfleet.motion.clip import Clip, rates, spins
from mjfleet.motion.skeleton import Skeleton
from mjfleet.scene.memory import Memory
from mjfleet.scene.names import Patterns, as_index, find
from mjfleet.scene.rotations import quat_conjugate, quat_mul, rotate
from mjfleet.scene.selection import SceneEntityCfg
from mjfleet.terms.tracking.starts import StartFrames


class Reference(NamedTuple):
    """A frame for each world. Positions are measured from the world's origin."""

    root_pos: Tensor
    root_quat: Tensor
    joint_pos: Tensor
    root_lin_vel: Tensor  # in the world frame
    root_ang_vel: Tensor  # in the root's
    joint_vel: Tensor
    lift: Tensor  # m, that would bring it out of the floor
    bodies: Tensor  # (worlds, bodies * 13): each one's position, quaternion, and linear and angular velocity


class Errors(NamedTuple):
    """(worlds, bodies, ...), the anchor first: the reference, less the robot."""

    anchor_pos: Tensor  # (worlds, 3), in the world frame
    anchor_angle: Tensor  # (worlds,) rad
    pos: Tensor
    """With the reference moved to the robot's anchor in x, y and heading."""
    angle: Tensor
    lin_vel: Tensor
    ang_vel: Tensor


class MotionCommand(Command):
    """Plays the clips of `motion`, and starts each episode in the state of a frame.

    `bodies` are tracked relative to the `anchor`, by default all of them relative to the root.
    """

    def __init__(
        self, env: Env, memory: Memory, random: Random, anchor: str | None = None, bodies: Patterns = ".*"
    ) -> None:
        if env.motion is None:
            raise ConfigError("give motion.file=CLIP: a CSV or NPZ file, a recorded table, or a folder of them")
        own = [cfg for cfg in env.cfg.commands.values() if function_of(cfg) is type(self)]
        require(len(own) == 1 and own[0].interval_s is None, "a task has one MotionCommand, without interval_s")
        self._env, self._random, self.entity = env, random, env.scene.entities[env.cfg.motion_entity]
        self.robot = env.scene.select(SceneEntityCfg(self.entity.name))
        self.up = torch.tensor([0.0, 0.0, 1.0], device=env.device)
        self._about_z = torch.tensor([1.0, 0.0, 0.0, 1.0], device=env.device)
        skeleton = Skeleton(env.scene.model, self.entity.name)
        self.labels = skeleton.joint_names
        require(
            env.motion.joint_names == self.labels and (env.motion.clips[0].root.size > 0) == skeleton.floating,
            "the clips were read for a robot with other joints, or another base",
        )
        anchors = find(anchor or skeleton.body_names[0], skeleton.body_names, "anchor body")
        require(len(anchors) == 1, f"anchor must name one body, and {anchor!r} names {len(anchors)}")
        tracked = find(bodies, skeleton.body_names, "body")
        sensed = list(dict.fromkeys([*anchors, *tracked]))
        self.body_names = tuple(skeleton.body_names[index] for index in sensed)
        self.tracked = slice(int(anchors[0] not in tracked), None)
        """Those of `body_names` that count in means."""
        self._sensed = self.entity.frames("xbody", self.body_names)
        self._qpos = as_index(skeleton.qpos_ids, env.device)
        root_dofs = range(self.entity.free_joints[0][1], self.entity.free_joints[0][1] + 6) if skeleton.floating else ()
        self._qvel = as_index([*root_dofs, *env.scene.model.jnt_dofadr[self.entity.model_ids["joint"]]], env.device)

        tables = [_table(clip, env.dt, skeleton, sensed) for clip in env.motion.clips]
        self._table = torch.tensor(np.vstack(tables), dtype=torch.float32, device=env.device)
        self._widths = [3, 4, len(self.labels), 3, 3, len(self.labels), 1, 13 * len(sensed)]
        frames = [len(table) for table in tables]
        require(min(frames) > 1, f"a clip must last at least one control step, {env.dt:g} s")
        self._last = torch.tensor(frames, device=env.device) - 1
        self._offsets = torch.tensor(np.cumsum([0, *frames[:-1]]), device=env.device)
        self.clip, self._start = memory.zeros("clip", dtype=torch.long), memory.zeros("start", dtype=torch.long)
        env.adaptations.report("motion", clip=self.clip, start=self._start)
        starts = StartFrames(frames, env.dt)
        self._bins = torch.tensor(np.column_stack([starts.clips, starts.firsts, starts.sizes]), device=env.device)
        self._shares = torch.tensor(starts.value, device=env.device)
        if env.cfg.motion.start == "adaptive":
            self._shares = env.adaptations.join("motion", starts)

    @property
    def value(self) -> Tensor:  # type: ignore[override]
        """The reference's joint positions."""
        return self.now.joint_pos

    @property
    def frame(self) -> Tensor:
        """(worlds,) control steps into each one's clip."""
        return torch.minimum(self._start + self._env.clock.step, self._last[self.clip])

    @property
    def ended(self) -> Tensor:
        return self.frame == self._last[self.clip]

    @property
    def now(self) -> Reference:
        return self.entity.data.cached("motion/now", lambda: self._reference(self.clip, self.frame))

    def ahead(self, steps: int) -> Reference:
        """The frame of so many control steps later, or the clip's last."""
        require(steps >= 0, "ahead must not be negative")
        if steps == 0:
            return self.now
        return self.entity.data.cached(f"motion/{steps}", lambda: self._reference(self.clip, self.frame + steps))

    @property
    def errors(self) -> Errors:
        return self.entity.data.cached("motion/errors", self._errors)

    def __call__(self, ids: Tensor) -> None:
        """`start` has chosen the frame already."""

    def start(self, plan: ResetPlan) -> None:
        ids, clock = plan.ids, self._env.clock
        if self._env.cfg.motion.start == "first":
            self.clip[ids] = (clock.world_ids[ids] + clock.episode[ids]) % len(self._last)
        else:
            across, along = self._random.uniform(2, ids).double().unbind(dim=1)
            drawn = torch.searchsorted(self._shares.cumsum(dim=0), across.contiguous()).clamp(max=len(self._bins) - 1)
            clip, first, size = self._bins[drawn].unbind(dim=1)
            self.clip[ids], self._start[ids] = clip, first + (along * size).long()
        frame = self._reference(self.clip[ids], self._start[ids])
        position = frame.root_pos + self._env.scene.env_origins[ids]
        position[:, 2:] += frame.lift
        plan.qpos[:, self._qpos] = self._with_root(position, frame.root_quat, frame.joint_pos)
        plan.qvel[:, self._qvel] = self._with_root(frame.root_lin_vel, frame.root_ang_vel, frame.joint_vel)

    def ghost(self, world: int) -> Ghost:
        qpos, now = self._env.sim.qpos[world].clone(), self.now
        position = now.root_pos + self._env.scene.env_origins
        qpos[self._qpos] = self._with_root(position, now.root_quat, now.joint_pos)[world]
        return Ghost(self.entity.name, qpos.cpu().numpy())

    def _with_root(self, first: Tensor, second: Tensor, joints: Tensor) -> Tensor:
        return torch.cat([first, second, joints], dim=1) if self.entity.floating else joints

    def _reference(self, clips: Tensor, frames: Tensor) -> Reference:
        rows = self._offsets[clips] + torch.minimum(frames, self._last[clips])
        return Reference(*self._table.index_select(0, rows).split(self._widths, dim=1))

    def _errors(self) -> Errors:
        pos, quat, lin_vel, ang_vel = self.now.bodies.unflatten(1, (-1, 13)).split([3, 4, 3, 3], dim=2)
        sensed = self._sensed
        own_pos, own_quat = sensed.pos_w - self._env.scene.env_origins[:, None], sensed.quat_w
        turn = quat_mul(own_quat[:, :1], quat_conjugate(quat[:, :1]))
        heading = torch.nn.functional.normalize(turn * self._about_z, dim=2)
        origin = torch.cat([own_pos[:, :1, :2], pos[:, :1, 2:]], dim=2)
        return Errors(
            pos[:, 0] - own_pos[:, 0],
            _angle(quat[:, 0], own_quat[:, 0]),
            origin + rotate(heading, pos - pos[:, :1]) - own_pos,
            _angle(quat_mul(heading, quat), own_quat),
            lin_vel - sensed.lin_vel_w,
            ang_vel - sensed.ang_vel_w,
        )


def _angle(first: Tensor, second: Tensor) -> Tensor:
    return 2 * (first * second).sum(dim=-1).abs().clamp(max=1).acos()


def _table(clip: Clip, dt: float, skeleton: Skeleton, bodies: list[int]) -> np.ndarray:
    """A row for each control step, with the columns of `Reference`."""
    now = clip.every(dt)
    # Sensors show the bodies of one substep ago, so that is what they are compared with.
    paths = skeleton.paths(clip.every(dt, lag=skeleton.model.opt.timestep))
    pos, quat = paths.pos[:, bodies], paths.quat[:, bodies]
    states = np.concatenate([pos, quat, rates(pos, now.times), spins(quat, now.times)], axis=2)
    heights = skeleton.lowest_points(paths)[:, skeleton.solid, 2]
    lift = -heights.min(axis=1, initial=0.0, keepdims=True) * skeleton.on_floor
    root, root_vel = now.root, now.root_vel()
    if not skeleton.floating:
        root, root_vel = np.hstack([paths.pos[:, 0], paths.quat[:, 0]]), np.zeros((len(pos), 6))
    return np.hstack([root, now.joints, root_vel, now.joint_vel(), lift, states.reshape(len(pos), -1)])
