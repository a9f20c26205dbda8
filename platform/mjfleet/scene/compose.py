"""Puts loaded parts together into one spec."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import mujoco
import numpy as np

from mjfleet.errors import within
from mjfleet.scene.cfg import SceneCfg, TerrainCfg
from mjfleet.scene.loading import Part, compile_spec
from mjfleet.scene.options import Options, apply_options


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
    spec.memory = max(part.spec.memory for part in parts.values())
    spec.visual.global_.bvactive = False  # only a debugging view uses it, and it slows mesh collisions
    if cfg.terrain is not None:
        _add_terrain(spec, cfg.terrain, visuals)
    for name, part in parts.items():
        frame, start = spec.worldbody.add_frame(), cfg.entities[name].init_state
        if not part.floating:
            frame.pos, frame.quat = start.pos or (0, 0, 0), start.rot or (1, 0, 0, 0)
        child = part.spec.copy()
        apply_options(child.option, options)  # merged already, so MuJoCo need not warn of conflicts
        spec.attach(child, prefix=f"{name}/", frame=frame)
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
    for name, part in parts.items():
        key.qpos[qpos_of(model, name, part)] = part.qpos
        key.ctrl[[model.actuator(f"{name}/{item.name}").id for item in part.spec.actuators]] = part.ctrl
    return model


def qpos_of(model: mujoco.MjModel, name: str, part: Part) -> np.ndarray:
    """Where a part's `qpos` lies in the scene's."""
    start = model.joint(f"{name}/{part.model.joint(0).name}").qposadr[0] if part.model.njnt else 0
    return start + np.arange(part.model.nq)


def _add_terrain(spec: mujoco.MjSpec, cfg: TerrainCfg, visuals: bool) -> None:
    ground = spec.worldbody.add_geom(name="terrain", type=mujoco.mjtGeom.mjGEOM_PLANE, size=(0, 0, 0.1))
    ground.friction[0] = cfg.friction
    if visuals:
        spec.add_texture(
            name="terrain",
            type=mujoco.mjtTexture.mjTEXTURE_2D,
            builtin=mujoco.mjtBuiltin.mjBUILTIN_CHECKER,
            rgb1=(0.72, 0.75, 0.78),
            rgb2=(0.62, 0.66, 0.70),
            width=64,
            height=64,
        )
        material = spec.add_material(name="terrain", texrepeat=(2, 2), texuniform=True)
        material.textures[mujoco.mjtTextureRole.mjTEXROLE_RGB] = "terrain"
        ground.material = "terrain"


def _add_lighting(spec: mujoco.MjSpec) -> None:
    spec.visual.headlight.ambient = (0.3, 0.3, 0.3)
    spec.visual.headlight.diffuse = (0.3, 0.3, 0.3)
    sun = spec.worldbody.add_light(dir=(0.2, 0.3, -1), type=mujoco.mjtLightType.mjLIGHT_DIRECTIONAL)
    sun.diffuse, sun.castshadow = (0.5, 0.5, 0.5), False  # software renderers speckle the ground with shadows
    spec.add_texture(
        name="sky",
        type=mujoco.mjtTexture.mjTEXTURE_SKYBOX,
        builtin=mujoco.mjtBuiltin.mjBUILTIN_GRADIENT,
        rgb1=(0.55, 0.7, 0.88),
        rgb2=(0.95, 0.96, 0.98),
        width=64,
        height=64,
    )
