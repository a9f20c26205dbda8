"""The changes that a config makes to an entity's model."""

import itertools

import mujoco
import numpy as np

from mjfleet.errors import require, unknown, within
from mjfleet.scene.cfg import EntitySettings, ModelCfg, Resize
from mjfleet.scene.names import Patterns, find
from mjfleet.scene.parts.contacts import exclude_neighbours, exclude_pairs, limit_collisions, make_visuals_solid
from mjfleet.scene.parts.root import omit_bodies, turn_root_frame

_FREE = mujoco.mjtJoint.mjJNT_FREE
_KEY_PARTS = ("qpos", "qvel", "act", "ctrl", "mpos", "mquat")


def edit(spec: mujoco.MjSpec, source: ModelCfg, settings: EntitySettings) -> None:
    require(len(spec.bodies) > 1, "the model has no body and no geom. If it is a part of another file, name that one.")
    if source.omit_bodies is not None:
        _normalize(spec)  # so that a body without a name can be chosen
        with within("omit_bodies"):
            omit_bodies(spec, source.omit_bodies)
    if source.floating is not None:
        _set_base(spec, source.floating)
    if source.root_frame is not None:
        turn_root_frame(spec, source.root_frame)
    if source.solid_visuals:
        make_visuals_solid(spec)
    _normalize(spec)
    for step in source.resize:
        with within(f"resizing by {step.label or step.kind}"):
            _resize(spec, step)
    for name, site in settings.sites.items():
        with within(f"sites.{name}"):
            require(spec.site(name) is None, "the model has a site of that name already")
            if spec.body(site.body) is None:
                raise unknown("body", site.body, [body.name for body in spec.bodies[1:]])
            spec.body(site.body).add_site(name=name, pos=site.pos, group=4)
    if settings.collision_bodies is not None:
        with within("collision_bodies"):
            limit_collisions(spec, settings.collision_bodies)
    with within("exclude_contacts"):
        exclude_pairs(spec, settings.exclude_contacts)
    exclude_neighbours(spec)
    if settings.inactive_equalities is not None:
        with within("inactive_equalities"):
            for index in find(settings.inactive_equalities, [item.name for item in spec.equalities], "equality"):
                spec.equalities[index].active = False
    if settings.own_actuators is not True:
        with within("own_actuators"):
            _keep_actuators(spec, settings.own_actuators or ())
    for name, actuator in settings.actuators.items():
        with within(f"actuators.{name}"):
            actuator.add_to(spec)


def _set_base(spec: mujoco.MjSpec, floating: bool) -> None:
    root = spec.bodies[1]
    jointed = any(joint.type != _FREE for joint in root.joints)
    require(not jointed, f"floating: the root body {root.name!r} has joints of its own, so it is no base link")
    if floating == bool(root.joints):
        return
    if floating:
        root.add_freejoint(name="_root")
    else:
        spec.delete(root.joints[0])
    for key in spec.keys:
        # Where a freed root is, only the compiler can tell, so NaN stands for its place in the model.
        for name, filler in (("qpos", [np.nan] * 7), ("qvel", [0.0] * 6)):
            if values := list(getattr(key, name)):
                setattr(key, name, [*filler, *values] if floating else values[len(filler) :])


def _normalize(spec: mujoco.MjSpec) -> None:
    """Keep the compiler from restructuring the model, and name what has no name."""
    compiler = spec.compiler
    compiler.fusestatic = compiler.discardvisual = compiler.alignfree = False
    for joint in spec.joints:
        joint.align = False
    vertices = {name for flex in spec.flexes for name in flex.vertbody}  # their edges would get another stiffness
    for body in [body for body in spec.bodies[1:] if body.name not in vertices]:
        body.simple = False  # a "simple" body's mass matrix is diagonal for good, whatever is randomized
    for kind, elements in [
        ("body", spec.bodies),
        ("joint", spec.joints),
        ("geom", spec.geoms),
        ("site", spec.sites),
        ("actuator", spec.actuators),
        ("tendon", spec.tendons),
        ("equality", spec.equalities),
        ("key", [key for key in spec.keys if any(len(getattr(key, part)) for part in _KEY_PARTS)]),
    ]:
        taken = {element.name for element in elements}
        for number, element in enumerate(elements):
            if not element.name:
                names = (f"_{kind}{number}{'_' * count}" for count in itertools.count())
                element.name = next(name for name in names if name not in taken)


def _resize(spec: mujoco.MjSpec, step: Resize) -> None:
    primitives = [geom for geom in spec.geoms if geom.type != mujoco.mjtGeom.mjGEOM_MESH]
    what, elements = ("mesh", spec.meshes) if step.kind == "mesh" else ("primitive geom", primitives)
    for index in find(step.names, [element.name for element in elements], what):
        element = elements[index]
        if step.kind == "mesh":
            element.scale *= step.factors
            continue
        element.size *= step.factors
        if not np.isnan(element.fromto[0]):  # then the last size comes from the two ends
            ends = element.fromto.reshape(2, 3)
            round_section = element.type in (mujoco.mjtGeom.mjGEOM_CAPSULE, mujoco.mjtGeom.mjGEOM_CYLINDER)
            ends[:] = ends.mean(axis=0) + (ends - ends.mean(axis=0)) * step.factors[1 if round_section else 2]


def _keep_actuators(spec: mujoco.MjSpec, patterns: Patterns) -> None:
    """Keyframes keep these actuators' controls, from which their activations then follow."""
    names = [actuator.name for actuator in spec.actuators]
    kept = find(patterns, names, "actuator")
    dropped = {name for index, name in enumerate(names) if index not in kept}
    for sensor in spec.sensors:
        if sensor.objtype == mujoco.mjtObj.mjOBJ_ACTUATOR and sensor.objname in dropped:
            spec.delete(sensor)
    for name in dropped:
        spec.delete(spec.actuator(name))
    for key in spec.keys:
        key.ctrl, key.act = [key.ctrl[index] for index in kept if len(key.ctrl) == len(names)], []
