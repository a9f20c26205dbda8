"""Reads an entity's model and prepares it for attaching to a scene."""

import inspect
from dataclasses import dataclass
from pathlib import Path

import mujoco
import numpy as np

from mjfleet.errors import ConfigError, require, unknown, within
from mjfleet.scene.actuators import SCALAR_JOINTS
from mjfleet.scene.cfg import EntitySettings, InitialStateCfg, ModelCfg, Resize
from mjfleet.scene.names import find
from mjfleet.scene.options import Options, stated_options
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
    """Load a model and add its actuators. Bodies have the same masses with and without `visuals`."""
    spec = _read(source)
    _locate_assets(spec)
    _normalize(spec)
    for step in source.resize:
        with within(f"resizing by {step.label or step.kind}"):
            _resize(spec, step)
    for name, actuator in settings.actuators.items():
        with within(f"actuators.{name}"):
            actuator.add_to(spec)
    if not visuals:
        _strip_visuals(spec)  # now what weighs nothing, which saves most of the compile; the rest below
    model = compile_spec(spec)
    require(model.nbody > 1, "the model has no body")
    require(model.nu == model.nactuator, "actuators with several inputs are not supported")
    with within("init_state"):
        qpos, ctrl = _initial_state(model, settings.init_state)
    _freeze_inertias(spec, model)
    for key in spec.keys:
        spec.delete(key)
    if not visuals:
        _strip_visuals(spec)
    return Part(spec, model, stated_options(spec), qpos, ctrl)


def _read(source: ModelCfg) -> mujoco.MjSpec:
    if source.spec_fn is not None:
        try:
            inspect.signature(source.spec_fn).bind(**source.params)
        except TypeError as error:
            raise ConfigError(f"params do not fit spec_fn: {error}") from error
        spec = source.spec_fn(**source.params)
        require(isinstance(spec, mujoco.MjSpec), f"spec_fn must return an MjSpec, not {type(spec).__name__}")
        return spec.copy()  # the function may hand out the same spec every time
    assert source.file is not None
    require(source.file.is_file(), f"there is no model file at {source.file.absolute()}")
    try:
        return mujoco.MjSpec.from_file(str(source.file.absolute()))
    except ValueError as error:
        raise ConfigError(f"cannot read {source.file}: {str(error).strip()}") from error


def _locate_assets(spec: mujoco.MjSpec) -> None:
    """Make asset paths absolute, so that they hold in a scene with models from other folders."""
    inline = set(spec.assets)
    for folder, assets in [(spec.meshdir, [*spec.meshes, *spec.hfields]), (spec.texturedir, spec.textures)]:
        for asset in assets:
            if asset.file and not {asset.file, f"{folder}/{asset.file}", Path(asset.file).name} & inline:
                path = Path(spec.modelfiledir, folder, asset.file).absolute()
                require(path.is_file(), f"the model needs the file {asset.file!r}, which is not at {path}")
                asset.file = str(path)


def _normalize(spec: mujoco.MjSpec) -> None:
    """Keep the compiler from restructuring the model, and name what has no name."""
    compiler = spec.compiler
    compiler.fusestatic = compiler.discardvisual = compiler.alignfree = False
    for mesh in spec.meshes:
        if not mesh.name:
            mesh.name = Path(mesh.file).stem
    for joint in spec.joints:
        joint.align = False
    for body in spec.bodies[1:]:
        body.simple = False  # a "simple" body's mass matrix is diagonal for good, whatever is randomized
    for kind, elements in [
        ("body", spec.bodies),
        ("joint", spec.joints),
        ("geom", spec.geoms),
        ("site", spec.sites),
        ("actuator", spec.actuators),
    ]:
        for number, element in enumerate(elements):
            if not element.name:
                element.name = f"_{kind}{number}"


def _resize(spec: mujoco.MjSpec, step: Resize) -> None:
    primitives = [geom for geom in spec.geoms if geom.type != mujoco.mjtGeom.mjGEOM_MESH]
    elements = spec.meshes if step.kind == "mesh" else primitives
    for index in find(
        step.names, [element.name for element in elements], "mesh" if step.kind == "mesh" else "primitive geom"
    ):
        element = elements[index]
        if step.kind == "mesh":
            element.scale *= step.factors
            continue
        element.size *= step.factors
        if not np.isnan(element.fromto[0]):  # then the last size comes from the two ends
            ends = element.fromto.reshape(2, 3)
            round_section = element.type in (mujoco.mjtGeom.mjGEOM_CAPSULE, mujoco.mjtGeom.mjGEOM_CYLINDER)
            ends[:] = ends.mean(axis=0) + (ends - ends.mean(axis=0)) * step.factors[1 if round_section else 2]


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


def _freeze_inertias(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
    """State each body's compiled inertia, so that removing or adding geoms cannot change it."""
    spec.compiler.inertiafromgeom = mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_AUTO
    spec.compiler.settotalmass = -1
    for body in spec.bodies[1:]:
        body.explicitinertial = True
        body.mass, body.inertia = model.body_mass[body.id], model.body_inertia[body.id]
        body.ipos, body.iquat = model.body_ipos[body.id], model.body_iquat[body.id]
        body.fullinertia[0] = np.nan  # MuJoCo's mark for "not given"
        body.ialt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT


def _strip_visuals(spec: mujoco.MjSpec) -> None:
    """Drop what only a renderer reads. A CPU world copies its model once it is randomized."""
    sensed = {end for item in spec.sensors for end in ((item.objtype, item.objname), (item.reftype, item.refname))}
    needed = {name for kind, name in sensed if kind == mujoco.mjtObj.mjOBJ_GEOM}
    needed |= {name for pair in spec.pairs for name in (pair.geomname1, pair.geomname2)}
    inferred = spec.compiler.inertiafromgeom == mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_TRUE
    for geom in spec.geoms:
        weighs = geom.parent.name != "world" and (inferred or not geom.parent.explicitinertial)
        physical = geom.contype or geom.conaffinity or geom.name in needed or weighs
        if geom.type == mujoco.mjtGeom.mjGEOM_MESH and not physical:
            spec.delete(geom)
    used = {geom.meshname for geom in spec.geoms} | {name for kind, name in sensed if kind == mujoco.mjtObj.mjOBJ_MESH}
    for element in [*spec.geoms, *spec.sites, *spec.tendons, *spec.meshes, *spec.flexes]:
        element.material = ""
    unused = [mesh for mesh in spec.meshes if mesh.name not in used]
    for asset in [*unused, *spec.skins, *spec.lights, *spec.materials, *spec.textures]:
        spec.delete(asset)
