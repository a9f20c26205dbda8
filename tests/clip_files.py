"""Clips in the formats that users bring, made with plain MuJoCo."""

import mujoco
import numpy as np

from mjfleet_tasks.go1_clips import dance


def dance_rows():
    """The Go1's `qpos` at 50 frames/s."""
    return np.column_stack(list(dance().values())[1:])


def turned(rows, yaw):
    """The same motion in another direction."""
    about_z, rows = np.array([np.cos(yaw / 2), 0, 0, np.sin(yaw / 2)]), rows.copy()
    for row in rows:
        mujoco.mju_rotVecQuat(row[:3], row[:3].copy(), about_z)
        mujoco.mju_mulQuat(row[3:7], about_z, row[3:7].copy())
    return rows


def as_xyzw(rows):
    return rows[:, [0, 1, 2, 4, 5, 6, 3, *range(7, rows.shape[1])]]


def write_csv(path, rows):
    np.savetxt(path, rows, delimiter=",", fmt="%.7f")
    return path


def body_poses(model, rows):
    """(frames, bodies, 3) and (frames, bodies, 4), without the world and the terrain."""
    data, poses = mujoco.MjData(model), []
    bodies = [index for index in range(model.nbody) if model.body(index).name.startswith("robot/")]
    for row in rows:
        data.qpos[:] = row
        mujoco.mj_kinematics(model, data)
        poses.append(np.hstack([data.xpos[bodies], data.xquat[bodies]]))
    return np.split(np.array(poses), [3], axis=2)


def npz_arrays(model, rows, fps):
    """As mjlab stores them."""
    pos, quat = body_poses(model, rows)
    speeds = np.gradient(rows[:, 7:], 1 / fps, axis=0)
    return {"fps": [fps], "joint_pos": rows[:, 7:], "joint_vel": speeds, "body_pos_w": pos, "body_quat_w": quat}
