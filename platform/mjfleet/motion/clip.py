"""Clips as they were read, and at a task's control rate."""

import hashlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from mjfleet.scene.rotations import quat_conjugate, quat_from_rotvec, quat_mul, rotate_inverse, rotvec_from_quat


@dataclass(frozen=True)
class Clip:
    name: str
    times: np.ndarray
    """s, rising from 0."""
    root: np.ndarray
    """(frames, 7): a position in m, and a quaternion (w, x, y, z). A fixed base has no columns."""
    joints: np.ndarray
    """(frames, joints), rad or m."""

    def frames(self, dt: float) -> int:
        """How many fit in it, `dt` seconds apart."""
        return math.floor(self.times[-1] / dt + 1e-6) + 1

    def every(self, dt: float, lag: float = 0.0) -> "Clip":
        """With a frame for each control step, which shows the pose of `lag` seconds before."""
        times = dt * np.arange(self.frames(dt))
        place = np.interp(times - lag, self.times, np.arange(len(self.times)))
        before = np.minimum(place.astype(int), len(self.times) - 2)
        share = (place - before)[:, None]
        root, joints = ((1 - share) * rows[before] + share * rows[before + 1] for rows in (self.root, self.joints))
        if root.size:
            start, end = torch.tensor(self.root[before, 3:]), torch.tensor(self.root[before + 1, 3:])
            root[:, 3:] = quat_mul(quat_from_rotvec(torch.tensor(share) * _turn(start, end)), start).numpy()
        return Clip(self.name, times, root, joints)

    def joint_vel(self) -> np.ndarray:
        return rates(self.joints, self.times)

    def root_vel(self) -> np.ndarray:
        """(frames, 6), as in `qvel`: linear in the world frame, and then angular in the root's own."""
        if not self.root.size:
            return self.root
        spin = torch.tensor(spins(self.root[:, 3:], self.times))
        return np.hstack([rates(self.root[:, :3], self.times), rotate_inverse(torch.tensor(self.root[:, 3:]), spin)])


@dataclass(frozen=True)
class Motion:
    """All of a task's clips. It travels with blueprints and checkpoints."""

    entity: str
    root_body: str
    joint_names: tuple[str, ...]
    clips: tuple[Clip, ...]
    reading: dict[str, Any]
    """The settings that it was read with."""
    files_sha256: str

    def sha256(self) -> str:
        arrays = [rows for clip in self.clips for rows in (clip.times, clip.root, clip.joints)]
        return hashlib.sha256(b"".join(rows.tobytes() for rows in arrays)).hexdigest()

    def stored(self) -> dict[str, Any]:
        """As tensors and plain data."""
        clips = [[clip.name, *map(torch.from_numpy, (clip.times, clip.root, clip.joints))] for clip in self.clips]
        return vars(self) | {"clips": clips}

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> "Motion":
        clips = tuple(Clip(name, *(rows.numpy() for rows in arrays)) for name, *arrays in stored["clips"])
        return replace(Motion(**stored), clips=clips)

    def describe(self, dt: float) -> dict[str, Any]:
        """What a robot needs to play it: each clip with a row for each control step."""
        names = {"entity": self.entity, "root_body": self.root_body, "joint_names": list(self.joint_names)}
        return names | {"clips": [_rows(clip.every(dt)) for clip in self.clips]}


def rates(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Central differences along the first axis."""
    before, after, span = _neighbours(times, values.ndim)
    return (values[after] - values[before]) / span


def spins(quats: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Angular velocities in the world frame, rad/s, by central differences."""
    before, after, span = _neighbours(times, quats.ndim)
    return _turn(torch.tensor(quats[before]), torch.tensor(quats[after])).numpy() / span


def _neighbours(times: np.ndarray, ndim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    frames = np.arange(len(times))
    before, after = np.maximum(frames - 1, 0), np.minimum(frames + 1, len(times) - 1)
    return before, after, (times[after] - times[before]).reshape(-1, *[1] * (ndim - 1))


def _turn(start: torch.Tensor, end: torch.Tensor) -> torch.Tensor:
    return rotvec_from_quat(quat_mul(end, quat_conjugate(start)))


def _rows(clip: Clip) -> dict[str, Any]:
    arrays = {"joint_pos": clip.joints, "joint_vel": clip.joint_vel()}
    if clip.root.size:
        linear, angular = np.split(clip.root_vel(), 2, axis=1)
        arrays |= {"root_pos": clip.root[:, :3], "root_quat": clip.root[:, 3:]}
        arrays |= {"root_lin_vel": linear, "root_ang_vel": angular}
    return {"name": clip.name} | {name: rows.round(6).tolist() for name, rows in arrays.items()}
