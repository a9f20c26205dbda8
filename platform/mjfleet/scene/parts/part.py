"""Prepares an entity's model for attaching to a scene."""

from dataclasses import dataclass

import mujoco
import numpy as np

from mjfleet.errors import ConfigError, within
from mjfleet.scene.actuators.cfg import SCALAR_JOINTS, ActuatorCfg
from mjfleet.scene.actuators.description import Actuator, describe_actuators
from mjfleet.scene.assembly.attaching import inline_skins, paint_sites_and_tendons
from mjfleet.scene.assembly.options import Options, stated_options
from mjfleet.scene.cfg import EntitySettings, ModelCfg
from mjfleet.scene.formats.sources import read_model
from mjfleet.scene.names import find
from mjfleet.scene.parts.editing import edit
from mjfleet.scene.parts.inertias import check_inertias, freeze_inertias
from mjfleet.scene.parts.initial_state import InitialState, initial_state, is_floating, keyframe_data
from mjfleet.scene.parts.meshes import convert_meshes, mend_flat_meshes
from mjfleet.scene.parts.mocap import place_mocap_bodies
from mjfleet.scene.parts.visuals import strip_materials, strip_visuals


@dataclass
class Part:
    """One model of an entity, with the results of compiling it alone."""

    spec: mujoco.MjSpec
    model: mujoco.MjModel
    options: Options
    actuators: tuple[Actuator, ...]
    start: InitialState

    @property
    def floating(self) -> bool:
        return is_floating(self.model, 1)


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
    spec, model = _compile_alone(spec, source.repair_inertias)
    actuators = describe_actuators(model, added_actuators(model, settings))
    with within("init_state"):
        if place_mocap_bodies(spec, model, keyframe_data(model, settings.init_state.keyframe)):
            model = _compile_part(spec)
        start = initial_state(model, actuators, settings.init_state)
    freeze_inertias(spec, model)
    for key in spec.keys:
        spec.delete(key)
    if not visuals:
        strip_visuals(spec)
        strip_materials(spec, model)
    return Part(spec, model, stated_options(spec), actuators, start)


def _compile_alone(spec: mujoco.MjSpec, repair_inertias: bool) -> tuple[mujoco.MjSpec, mujoco.MjModel]:
    """Only a model that MuJoCo refuses is mended."""
    convert_meshes(spec)
    paint_sites_and_tendons(spec)
    spare = spec.copy()  # a spec that failed to compile raises that error ever after
    try:
        model = _compile_part(spec)
    except ConfigError as refusal:
        if "mesh" in str(refusal) or "qhull" in str(refusal):
            mend_flat_meshes(spare)
        elif "inertia" not in str(refusal):
            raise
        check_inertias(spare, repair_inertias)
        spec, model = spare, _compile_part(spare)
    inline_skins(spec, model)
    return spec, model


def _compile_part(spec: mujoco.MjSpec) -> mujoco.MjModel:
    model = compile_spec(spec)
    model.key_qpos[:] = np.where(np.isnan(model.key_qpos), model.qpos0, model.key_qpos)  # a root that was freed
    return model


def added_actuators(model: mujoco.MjModel, settings: EntitySettings, prefix: str = "") -> dict[str, ActuatorCfg]:
    """The config of each actuator that `settings` added, by its name in a model whose entity has this prefix."""
    joints = [model.joint(i).name for i in np.flatnonzero(np.isin(model.jnt_type, SCALAR_JOINTS))]
    own = [name.removeprefix(prefix) for name in joints if name.startswith(prefix)]
    return {prefix + own[i]: cfg for cfg in settings.actuators.values() for i in find(cfg.joint_names, own, "joint")}
