"""Where an episode starts: from a model, a keyframe and `init_state` to a whole, consistent state."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import mujoco
import numpy as np

from mjfleet.errors import require, unknown
from mjfleet.scene.actuators.cfg import SCALAR_JOINTS
from mjfleet.scene.actuators.description import Actuator
from mjfleet.scene.cfg import InitialStateCfg
from mjfleet.scene.couplings import SLACK, Couplings
from mjfleet.scene.names import find

log = logging.getLogger(__name__)


@dataclass
class InitialState:
    """All that a keyframe holds, but for the poses of mocap bodies, which go into the model."""

    time: float
    qpos: np.ndarray
    qvel: np.ndarray
    act: np.ndarray
    ctrl: np.ndarray
    """Controls that hold the state."""


def is_floating(model: mujoco.MjModel, body: int) -> bool:
    joint = model.body_jntadr[body]
    return bool(joint >= 0 and model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_FREE)


def keyframe_data(model: mujoco.MjModel, keyframe: str | None) -> mujoco.MjData:
    data, keys = mujoco.MjData(model), [model.key(i).name for i in range(model.nkey)]
    if keyframe is not None:
        if keyframe not in keys:
            raise unknown("keyframe", keyframe, keys)
        mujoco.mj_resetDataKeyframe(model, data, keys.index(keyframe))
    return data


def initial_state(model: mujoco.MjModel, actuators: Sequence[Actuator], cfg: InitialStateCfg) -> InitialState:
    data = keyframe_data(model, cfg.keyframe)
    authored_lengths = _lengths(model, data)
    stated = _set_joints(model, data, cfg.joint_pos)
    if is_floating(model, 1):
        _move_free_bodies(model, data, cfg, data.qpos[:7].copy())
    _follow_equalities(model, data, stated)
    if actuators:
        _hold(model, data, actuators, authored_lengths)
    _set_controls(model, data, actuators, cfg.ctrl)
    if not is_floating(model, 1):  # the scene moves a fixed base, but a free body's pose is state
        _move_free_bodies(model, data, cfg, np.array([0.0, 0, 0, 1, 0, 0, 0]))
    return InitialState(data.time, data.qpos.copy(), data.qvel.copy(), data.act.copy(), data.ctrl.copy())


def _set_joints(model: mujoco.MjModel, data: mujoco.MjData, joint_pos: dict[str, float]) -> dict[int, float]:
    joints, stated = np.flatnonzero(np.isin(model.jnt_type, SCALAR_JOINTS)), {}
    for pattern, value in joint_pos.items():
        for joint in joints[find(pattern, [model.joint(i).name for i in joints], "joint")].tolist():
            low, high = model.jnt_range[joint] if model.jnt_limited[joint] else (value, value)
            require(low <= value <= high, f"{model.joint(joint).name}={value} is outside [{low:g}, {high:g}]")
            data.qpos[model.jnt_qposadr[joint]] = stated[joint] = value
    return stated


def _set_controls(
    model: mujoco.MjModel, data: mujoco.MjData, actuators: Sequence[Actuator], ctrl: dict[str, float]
) -> None:
    for pattern, value in ctrl.items():
        chosen = [actuators[index] for index in find(pattern, [item.name for item in actuators], "actuator")]
        for item in chosen:
            low, high = item.ctrl_range
            require(low <= value <= high, f"ctrl: {item.name}={value} is outside [{low:g}, {high:g}]")
            data.ctrl[list(item.columns)] = value
        _settle_activations(model, data, chosen, _lengths(model, data))


def _move_free_bodies(model: mujoco.MjModel, data: mujoco.MjData, cfg: InitialStateCfg, frame: np.ndarray) -> None:
    """Move a frame to the configured pose, and with it all free bodies and their velocities."""
    pos, quat = frame[:3], frame[3:] / np.linalg.norm(frame[3:])
    turn = np.array([1.0, 0.0, 0.0, 0.0])
    if cfg.rot is not None:
        mujoco.mju_mulQuat(turn, np.array(cfg.rot) / np.linalg.norm(cfg.rot), quat * [1, -1, -1, -1])
    for joint in np.flatnonzero(model.jnt_type == mujoco.mjtJoint.mjJNT_FREE):
        body_pos, body_quat = np.split(data.joint(joint).qpos, [3])
        velocity = data.joint(joint).qvel[:3]  # the angular half is in the body's frame, and turns by itself
        mujoco.mju_rotVecQuat(body_pos, body_pos - pos, turn)
        body_pos += pos if cfg.pos is None else cfg.pos
        mujoco.mju_mulQuat(body_quat, turn, body_quat.copy())
        mujoco.mju_rotVecQuat(velocity, velocity.copy(), turn)


def _follow_equalities(model: mujoco.MjModel, data: mujoco.MjData, stated: dict[int, float]) -> None:
    couplings = Couplings(model, stated)
    if not couplings.exist:
        return
    if (error := couplings.error(data.qpos)) > (0.0 if stated else couplings.tolerance):
        if (solved := couplings.satisfy(data.qpos)) is None:
            log.warning("The initial pose breaks an equality by %.3g m or rad, and no pose nearby meets it.", error)
            return
        data.qpos[:] = solved
    for joint, value in stated.items():
        if abs((reached := data.joint(joint).qpos[0]) - value) > SLACK:
            message = "init_state.joint_pos: an equality puts %s at %.4g, and not at %g."
            log.warning(message, model.joint(joint).name, reached, value)
    allowed = couplings.projection(data.qpos) @ data.qvel
    if np.abs(allowed - data.qvel).max() > SLACK:
        data.qvel[:] = allowed


def _hold(model: mujoco.MjModel, data: mujoco.MjData, actuators: Sequence[Actuator], authored: np.ndarray) -> None:
    """Aim each servo at where it is. A keyframe's own target stays if it holds better, as against gravity."""
    lengths, keyed_ctrl, keyed_act = _lengths(model, data), data.ctrl.copy(), data.act.copy()
    outputs = [slice(start, start + n) for start, n in zip(model.actuator_outadr, model.actuator_outnum, strict=True)]
    unmoved = [item for item in actuators if np.allclose(lengths[outputs[item.id]], authored[outputs[item.id]])]
    servos = [item for item in actuators if item.control in ("position", "orientation") and item.law is None]
    for servo in servos:
        data.ctrl[list(servo.columns)] = _aimed(servo, lengths[outputs[servo.id]])
    aimed_ctrl = data.ctrl.copy()
    if keyed_ctrl.any() and not np.allclose(keyed_ctrl, aimed_ctrl):
        as_keyed, as_aimed = (_unbalanced(model, data, actuators, lengths, ctrl) for ctrl in (keyed_ctrl, aimed_ctrl))
        for servo in servos:
            own, columns = outputs[servo.id], list(servo.columns)
            if servo in unmoved and keyed_ctrl[columns].any() and as_keyed[own].sum() < as_aimed[own].sum():
                data.ctrl[columns] = keyed_ctrl[columns]
    _settle_activations(model, data, actuators, lengths)
    for item in unmoved if keyed_act.any() else ():
        own = slice(model.actuator_actadr[item.id], model.actuator_actadr[item.id] + model.actuator_actnum[item.id])
        data.act[own] = keyed_act[own]


def _lengths(model: mujoco.MjModel, data: mujoco.MjData) -> np.ndarray:
    for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_tendon, mujoco.mj_transmission):
        stage(model, data)
    return data.actuator_length.copy()


def _aimed(servo: Actuator, length: np.ndarray) -> Sequence[float] | np.ndarray:
    if servo.control == "position":
        return [servo.ctrl_for(length[0] / servo.gear)]
    if len(servo.columns) == 3:  # a rotation vector, as its length is
        return length
    quat = np.array([1.0, 0.0, 0.0, 0.0])
    mujoco.mju_quatIntegrate(quat, length, 1.0)
    return quat


def _settle_activations(
    model: mujoco.MjModel, data: mujoco.MjData, actuators: Sequence[Actuator], lengths: np.ndarray
) -> None:
    """As they are once the controls have acted for long."""
    for item in actuators:
        first, ctrl = model.actuator_actadr[item.id], np.clip(data.ctrl[item.columns[0]], *item.ctrl_range)
        last = first + model.actuator_actnum[item.id] - 1
        if item.dynamics in ("filter", "filterexact", "muscle"):
            data.act[last] = np.clip(ctrl, *((0, 1) if item.dynamics == "muscle" else item.activation_range))
        elif item.dynamics == "integrator" and item.control == "velocity":
            target = item.ctrl_per_unit * lengths[model.actuator_outadr[item.id]] / item.gear
            data.act[last] = np.clip(target, *item.activation_range)
        elif item.dynamics == "dcmotor" and model.actuator_dynprm[item.id, 7] > 0:  # a slew rate, from the last control
            data.act[first] = ctrl


def _unbalanced(
    model: mujoco.MjModel, start: mujoco.MjData, actuators: Sequence[Actuator], lengths: np.ndarray, ctrl: np.ndarray
) -> np.ndarray:
    """The size of the net force along each actuator, at rest under these controls."""
    data = mujoco.MjData(model)
    data.qpos[:], data.ctrl[:] = start.qpos, ctrl
    _settle_activations(model, data, actuators, lengths)
    mujoco.mj_forward(model, data)
    moments = np.zeros((model.nout, model.nv))
    mujoco.mju_sparse2dense(moments, data.actuator_moment, data.moment_rownnz, data.moment_rowadr, data.moment_colind)
    return np.abs(moments @ (data.qfrc_smooth + data.qfrc_constraint))
