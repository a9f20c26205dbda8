"""Puts loaded parts together into one spec."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import mujoco
import numpy as np

from mjfleet.errors import within
from mjfleet.scene.assembly.attaching import attach
from mjfleet.scene.assembly.options import Options, apply_options
from mjfleet.scene.cfg import SceneCfg
from mjfleet.scene.parts.part import Part, compile_spec

_SIZES = ("memory", "nuserdata", *(name for name in dir(mujoco.MjSpec) if name.startswith("nuser_")))  # of <size>


@dataclass(frozen=True, order=True)
class Reading:
    """A MuJoCo sensor that exists because a term reads it."""

    kind: str  # as in MJCF: framepos, actuatorfrc, ...
    objtype: str
    objname: str

    @property
    def name(self) -> str:
        return f"{self.kind}:{self.objtype}:{self.objname}"


def compose(
    cfg: SceneCfg,
    parts: Mapping[str, Part],
    options: Options,
    readings: Iterable[Reading] = (),
    visuals: bool = False,
) -> mujoco.MjSpec:
    """The scene, with one part standing for each entity."""
    spec = mujoco.MjSpec()
    spec.modelname = "scene"
    spec.compiler.degree = False
    apply_options(spec.option, options)
    sizes = {name: max(getattr(part.spec, name) for part in parts.values()) for name in _SIZES}
    _set_sizes(spec, sizes)
    spec.visual.global_.bvactive = False  # only a debugging view uses it, and it slows mesh collisions
    if cfg.terrain is not None:
        cfg.terrain.add_to(spec, visuals)
    for name, part in parts.items():
        frame, start = spec.worldbody.add_frame(), cfg.entities[name].init_state
        if not part.floating:
            frame.pos, frame.quat = start.pos or (0, 0, 0), start.rot or (1, 0, 0, 0)
        child = part.spec.copy()
        apply_options(child.option, options)  # merged already, so MuJoCo need not warn of conflicts
        _set_sizes(child, sizes)
        attach(spec, child, name, frame)
    for name, sensor in cfg.sensors.items():
        with within(f"scene.sensors.{name}"):
            sensor.add_to(spec, name)
    for reading in readings:
        spec.add_sensor(
            name=reading.name,
            type=getattr(mujoco.mjtSensor, f"mjSENS_{reading.kind.upper()}"),
            objtype=mujoco.mju_str2Type(reading.objtype),
            objname=reading.objname,
        )
    if visuals:
        _add_lighting(spec)
    if cfg.spec_fn is not None:
        cfg.spec_fn(spec)
    return spec


def compile_scene(spec: mujoco.MjSpec, parts: Mapping[str, Part]) -> mujoco.MjModel:
    """Compile a composed spec. The keyframe `init` is the scene's initial state."""
    spec.add_key(name="init")
    with within("scene"):
        model = compile_spec(spec)
    key = model.key("init")
    mujoco.mj_setKeyframe(model, mujoco.MjData(model), key.id)
    model.key_time[key.id] = max(part.start.time for part in parts.values())
    for name, part in parts.items():
        key.qpos[qpos_of(model, name, part)] = part.start.qpos
        if part.model.njnt:
            first_dof = model.joint(f"{name}/{part.model.joint(0).name}").dofadr[0]
            key.qvel[first_dof : first_dof + part.model.nv] = part.start.qvel
        if part.actuators:
            first = mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_ACTUATOR, f"{name}/{part.actuators[0].name}")
            first_ctrl, first_act = model.actuator_ctrladr[first], model.actuator_actnum[:first].sum()
            key.ctrl[first_ctrl : first_ctrl + part.model.nu] = part.start.ctrl
            key.act[first_act : first_act + part.model.na] = part.start.act
    return model


def qpos_of(model: mujoco.MjModel, name: str, part: Part) -> np.ndarray:
    """Where a part's `qpos` lies in the scene's."""
    start = model.joint(f"{name}/{part.model.joint(0).name}").qposadr[0] if part.model.njnt else 0
    return start + np.arange(part.model.nq)


def _set_sizes(spec: mujoco.MjSpec, sizes: Mapping[str, int]) -> None:
    for name, size in sizes.items():
        setattr(spec, name, size)
    spec.njmax = spec.nconmax = spec.nstack = -1  # old limits, set for one model alone; `memory` replaces them
    spec.nkey = 0  # or empty keyframes would stand in for the deleted ones


def _add_lighting(spec: mujoco.MjSpec) -> None:
    spec.visual.headlight.ambient = (0.3, 0.3, 0.3)
    spec.visual.headlight.diffuse = (0.3, 0.3, 0.3)
    sun = spec.worldbody.add_light(name="viewing:sun", dir=(0.2, 0.3, -1), type=mujoco.mjtLightType.mjLIGHT_DIRECTIONAL)
    # As it stands, its shadows would speckle the ground. `viewing.renderer.Sun` places it, and turns them on.
    sun.diffuse, sun.castshadow = (0.5, 0.5, 0.5), False
    spec.add_texture(
        name="sky",
        type=mujoco.mjtTexture.mjTEXTURE_SKYBOX,
        builtin=mujoco.mjtBuiltin.mjBUILTIN_GRADIENT,
        rgb1=(0.55, 0.7, 0.88),
        rgb2=(0.95, 0.96, 0.98),
        width=64,
        height=64,
    )
