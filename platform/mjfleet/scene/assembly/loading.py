"""Prepares an entity's model for attaching to a scene."""

from dataclasses import dataclass

import mujoco
import numpy as np

from mjfleet.errors import ConfigError, require, unknown, within
from mjfleet.scene.actuators.cfg import SCALAR_JOINTS
from mjfleet.scene.assembly.editing import edit
from mjfleet.scene.assembly.inertias import check_inertias, freeze_inertias
from mjfleet.scene.assembly.meshes import convert_meshes
from mjfleet.scene.assembly.options import Options, stated_options
from mjfleet.scene.assembly.visuals import strip_visuals
from mjfleet.scene.cfg import EntitySettings, InitialStateCfg, ModelCfg
from mjfleet.scene.formats.sources import read_model
from mjfleet.scene.names import find
from mjfleet.sim.fields import position_servos


@dataclass
class Part:
    """One model of an entity, with the results of compiling it alone."""

    spec: mujoco.MjSpec
    model: mujoco.MjModel
    options: Options
    qpos: np.ndarray
    ctrl: np.ndarray
    """Controls that hold the initial pose."""

    @property
    def floating(self) -> bool:
        return is_floating(self.model, 1)


def is_floating(model: mujoco.MjModel, body: int) -> bool:
    joint = model.body_jntadr[body]
    return bool(joint >= 0 and model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_FREE)


def compile_spec(spec: mujoco.MjSpec) -> mujoco.MjModel:
    try:
        return spec.compile()
    except ValueError as error:
        raise ConfigError(f"MuJoCo cannot compile the model. {str(error).strip()}") from error


def load_part(source: ModelCfg, settings: EntitySettings, visuals: bool) -> Part:
    """Load a model with a config's changes. Bodies have the same masses with and without `visuals`."""
    spec = read_model(source)
    edit(spec, source, settings)
    if not visuals:
        strip_visuals(spec)  # now what weighs nothing, which saves most of the compile; the rest below
    convert_meshes(spec)
    check_inertias(spec, source.repair_inertias)
    model = compile_spec(spec)
    require(model.nu == model.nactuator, "actuators with several inputs are not supported")
    with within("init_state"):
        qpos, ctrl = _initial_state(model, settings.init_state)
    freeze_inertias(spec, model)
    for key in spec.keys:
        spec.delete(key)
    if not visuals:
        strip_visuals(spec)
    return Part(spec, model, stated_options(spec), qpos, ctrl)


def _initial_state(model: mujoco.MjModel, cfg: InitialStateCfg) -> tuple[np.ndarray, np.ndarray]:
    qpos, ctrl = model.qpos0.copy(), np.zeros(model.nu)
    if cfg.keyframe is not None:
        keys = [model.key(i).name for i in range(model.nkey)]
        if cfg.keyframe not in keys:
            raise unknown("keyframe", cfg.keyframe, keys)
        qpos[:], ctrl[:] = model.key(cfg.keyframe).qpos, model.key(cfg.keyframe).ctrl
    joints = np.flatnonzero(np.isin(model.jnt_type, SCALAR_JOINTS))
    for pattern, value in cfg.joint_pos.items():
        for joint in joints[find(pattern, [model.joint(i).name for i in joints], "joint")]:
            low, high = model.jnt_range[joint] if model.jnt_limited[joint] else (value, value)
            require(low <= value <= high, f"{model.joint(joint).name}={value} is outside [{low:g}, {high:g}]")
            qpos[model.jnt_qposadr[joint]] = value
    if is_floating(model, 1):
        _move_free_bodies(model, qpos, cfg)
    if model.nu:
        data = mujoco.MjData(model)
        data.qpos[:] = qpos
        mujoco.mj_fwdPosition(model, data)
        ctrl = np.where(position_servos(model), data.actuator_length, ctrl)
    return qpos, ctrl


def _move_free_bodies(model: mujoco.MjModel, qpos: np.ndarray, cfg: InitialStateCfg) -> None:
    """Put the root at the configured pose, and carry the entity's other free bodies along."""
    pos, quat = qpos[:3].copy(), qpos[3:7].copy()
    turn = np.array([1.0, 0.0, 0.0, 0.0])
    if cfg.rot is not None:
        mujoco.mju_mulQuat(turn, np.array(cfg.rot) / np.linalg.norm(cfg.rot), quat * [1, -1, -1, -1])
    for start in model.jnt_qposadr[model.jnt_type == mujoco.mjtJoint.mjJNT_FREE]:
        body_pos, body_quat = qpos[start : start + 3], qpos[start + 3 : start + 7]
        mujoco.mju_rotVecQuat(body_pos, body_pos - pos, turn)
        body_pos += pos if cfg.pos is None else cfg.pos
        mujoco.mju_mulQuat(body_quat, turn, body_quat.copy())
