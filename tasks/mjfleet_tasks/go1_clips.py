"""Clips for the Go1, made from paths of its trunk and feet."""

import mujoco
import numpy as np

_HIPS = {"FR": (0.1881, -0.04675), "FL": (0.1881, 0.04675), "RR": (-0.1881, -0.04675), "RL": (-0.1881, 0.04675)}  # m
_THIGH_OFFSET, _LINK, _FOOT_RADIUS = 0.08, 0.213, 0.023  # m
_HEIGHT, _STANCE_WIDTH = 0.29, 0.14  # m, of the trunk, and from its middle to each foot
_FPS = 50
_SWAY_S, _TROT_S, _REST_S, _STRIDE_S = 4.0, 3.0, 0.5, 0.5
_STEP_HEIGHT = 0.07  # m


def dance(distance: float = 1.0) -> dict[str, np.ndarray]:
    """It bows, twists and leans with its feet in place, and then trots `distance` m forward."""
    times = np.arange(round((_SWAY_S + _TROT_S + _REST_S) * _FPS) + 1) / _FPS
    sway, beat = np.sin(np.pi * np.minimum(times / _SWAY_S, 1)), 2 * np.pi * times / (_SWAY_S / 2)
    trunk = np.column_stack([_travel(times, distance), 0.04 * sway * np.sin(beat), _HEIGHT - 0.06 * sway**2])
    angles = sway[:, None] * np.column_stack([0.3 * np.sin(beat), 0.3 * np.cos(beat), 0.35 * np.sin(1.5 * beat)])
    quats, axes = np.zeros((len(times), 4)), np.zeros((len(times), 9))
    for euler, quat, matrix in zip(angles, quats, axes, strict=True):
        mujoco.mju_euler2Quat(quat, euler, "XYZ")
        mujoco.mju_quat2Mat(matrix, quat)

    columns = {"time": times}
    columns |= {f"root.pos.{axis}": values for axis, values in zip("xyz", trunk.T, strict=True)}
    columns |= {f"root.quat.{axis}": values for axis, values in zip("wxyz", quats.T, strict=True)}
    for corner, (x, y) in _HIPS.items():
        rest = np.array([x, np.copysign(_STANCE_WIDTH, y), 0])
        foot = rest + _foot_path(times, distance, second=corner in ("FL", "RR"))
        from_hip = np.einsum("nij,ni->nj", axes.reshape(-1, 3, 3), foot - trunk) - [x, y, 0]
        joints = zip(("hip", "thigh", "calf"), _leg_angles(from_hip, np.sign(y)), strict=True)
        columns |= {f"{corner}_{link}_joint.pos": values for link, values in joints}
    return columns


def _ease(share: np.ndarray) -> np.ndarray:
    return (1 - np.cos(np.pi * share.clip(0, 1))) / 2


def _travel(times: np.ndarray, distance: float) -> np.ndarray:
    return distance * _ease((times - _SWAY_S) / _TROT_S)


def _foot_path(times: np.ndarray, distance: float, second: bool) -> np.ndarray:
    """A foot lands where its hip will be in mid-stance. The `second` pair swings half a stride later."""
    strides = np.clip((times - _SWAY_S) / _STRIDE_S - 0.5 * second, 0, _TROT_S / _STRIDE_S)
    done, swing = np.floor(strides), np.minimum(2 * (strides % 1), 1)
    landings = _travel(_SWAY_S + _STRIDE_S * (np.arange(strides.max() + 1) + 0.75 + 0.5 * second), distance)
    places = np.concatenate([[0], landings])
    start, end = places[done.astype(int)], places[done.astype(int) + 1]
    height = _FOOT_RADIUS + _STEP_HEIGHT * np.sin(np.pi * swing) ** 2
    return np.column_stack([start + (end - start) * _ease(swing), np.zeros(len(times)), height])


def _leg_angles(foot: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For (frames, 3) places of a foot, measured from its hip in the trunk's frame."""
    x, y, z = foot.T
    depth = np.sqrt(y**2 + z**2 - _THIGH_OFFSET**2)  # in the leg's own plane
    hip = np.arctan2(z, y) - np.arctan2(-depth, side * _THIGH_OFFSET)
    calf = -2 * np.arccos(np.hypot(x, depth) / (2 * _LINK))
    return (hip + np.pi) % (2 * np.pi) - np.pi, np.arctan2(-x, depth) - calf / 2, calf
