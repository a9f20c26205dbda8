"""Makes a model's first body fit to be the root, whose frame terms measure tilt and speed in."""

from typing import Any

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from mjfleet.errors import require
from mjfleet.scene.names import Patterns, find

_FREE, _BALL = mujoco.mjtJoint.mjJNT_FREE, mujoco.mjtJoint.mjJNT_BALL
_JOINT_SIZES = {"qpos": {_FREE: 7, _BALL: 4}, "qvel": {_FREE: 6, _BALL: 3}}


def omit_bodies(spec: mujoco.MjSpec, patterns: Patterns) -> None:
    """Each goes with all that hangs on it, and all that refers to it."""
    trees = spec.worldbody.bodies
    omitted = find(patterns, [body.name for body in trees], "body directly in <worldbody>")
    require(len(omitted) < len(trees), "no body would be left")
    keys = [_without(key, trees, omitted) for key in spec.keys]
    for key in spec.keys:  # MuJoCo would hide their values until the next compile
        spec.delete(key)
    actuators = len(spec.actuators)
    for index in omitted:
        spec.delete(trees[index])
    for values in keys:
        spec.add_key(**values | ({} if len(spec.actuators) == actuators else {"ctrl": [], "act": []}))


def _without(key: mujoco.MjsKey, trees: list[mujoco.MjsBody], omitted: list[int]) -> dict[str, Any]:
    """A keyframe's values, less those of some trees."""
    values = {"name": key.name, "time": key.time, "ctrl": list(key.ctrl), "act": list(key.act)}
    for part in ("qpos", "qvel", "mpos", "mquat"):
        owners = np.repeat(np.arange(len(trees)), [_size(tree, part) for tree in trees])
        values[part] = [x for x, tree in zip(getattr(key, part), owners, strict=False) if tree not in omitted]
    return values


def _size(tree: mujoco.MjsBody, part: str) -> int:
    if part in _JOINT_SIZES:
        return sum(_JOINT_SIZES[part].get(joint.type, 1) for joint in tree.find_all("joint"))
    return tree.mocap * {"mpos": 3, "mquat": 4}[part]


def turn_root_frame(spec: mujoco.MjSpec, quat: tuple[float, float, float, float]) -> None:
    """Give the root other axes, and leave all its parts where they are."""
    root, turn = spec.bodies[1], _rotation(quat)
    parts = [*root.geoms, *root.sites, *root.cameras, *root.lights, *root.bodies, *root.frames]
    parts += [joint for joint in root.joints if joint.type != _FREE]
    old_axes = root.add_frame(quat=_quat(turn.inv()))
    for part in parts:
        if part.frame is None:
            part.set_frame(old_axes)
    root.quat = _quat(_orientation(root, root.quat, root.alt) * turn)
    root.alt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT
    if root.explicitinertial:
        _turn_inertia(root, turn.inv())
    if any(joint.type == _FREE for joint in root.joints):
        for key in spec.keys:
            qpos, qvel = np.array(key.qpos), np.array(key.qvel)
            if len(qpos) and np.isfinite(qpos[3:7]).all():
                key.qpos = [*qpos[:3], *_quat(_rotation(qpos[3:7]) * turn), *qpos[7:]]
            if len(qvel):
                key.qvel = [*qvel[:3], *turn.inv().apply(qvel[3:6]), *qvel[6:]]


def _turn_inertia(body: mujoco.MjsBody, turn: Rotation) -> None:
    body.ipos = turn.apply(np.array(body.ipos))
    if np.isnan(body.fullinertia[0]):
        body.iquat = _quat(turn * _orientation(body, body.iquat, body.ialt))
        body.ialt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT
    else:
        xx, yy, zz, xy, xz, yz = body.fullinertia
        tensor = turn.as_matrix() @ [[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]] @ turn.as_matrix().T
        body.fullinertia = tensor[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]


def _orientation(body: mujoco.MjsBody, quat: np.ndarray, other_form: mujoco.MjsOrientation) -> Rotation:
    """A file may state it as Euler angles, as axes, and so on."""
    if other_form.type == mujoco.mjtOrientation.mjORIENTATION_QUAT:
        return _rotation(quat)
    return _rotation(mujoco.MjSpec.resolve_orientation(body.compiler.degree, body.compiler.eulerseq, other_form))


def _rotation(quat: np.ndarray | tuple[float, ...]) -> Rotation:
    return Rotation.from_quat(np.array(quat), scalar_first=True)


def _quat(rotation: Rotation) -> np.ndarray:
    return rotation.as_quat(scalar_first=True)
