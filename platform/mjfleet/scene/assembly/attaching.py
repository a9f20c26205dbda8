"""Attaches a model to a scene with all its elements. `MjSpec.attach` alone silently drops some that name the world."""

from collections.abc import Iterator

import mujoco
import numpy as np

from mjfleet.errors import require

_BODY = (mujoco.mjtObj.mjOBJ_BODY, mujoco.mjtObj.mjOBJ_XBODY)
_KEPT_KINDS = ("equalities", "flexes", "tendons", "actuators", "sensors", "pairs", "excludes")


def attach(scene: mujoco.MjSpec, child: mujoco.MjSpec, name: str, frame: mujoco.MjsFrame) -> None:
    """Put `child` under the prefix `name/`. What it ties to the world moves with `frame`."""
    prefix, skins = f"{name}/", len(scene.skins)
    expected = {kind: len(getattr(scene, kind)) + len(getattr(child, kind)) for kind in _KEPT_KINDS}
    child.visual = scene.visual  # the scene's holds anyway, and MuJoCo would warn of each difference
    for equality in child.equalities:
        if equality.objtype in _BODY and not equality.name2:
            equality.name2 = "world"
    stand_in = scene.worldbody.add_body(name=f"{prefix}world")  # gives the prefixed name something to refer to
    scene.attach(child, prefix=prefix, frame=frame)
    _rename_world(scene, stand_in.name, _origin_body(scene, name, frame))
    scene.delete(stand_in)
    for skin in scene.skins[skins:]:
        skin.material = skin.material and prefix + skin.material  # attach leaves this one out
    for sensor in scene.sensors:  # and prefixes these, though they are empty
        sensor.objname = "" if sensor.objname == prefix else sensor.objname
        sensor.refname = "" if sensor.refname == prefix else sensor.refname
    for kind, count in expected.items():
        require(len(getattr(scene, kind)) == count, f"MuJoCo cannot attach some of the {kind} of {name} to a scene")


def paint_sites_and_tendons(spec: mujoco.MjSpec) -> None:
    """Give them their material's colour in place of its name, which attach gets wrong. Call before compiling."""
    for element in (*spec.sites, *spec.tendons):
        if material := element.material and spec.material(element.material):
            element.rgba = material.rgba
        element.material = ""


def inline_skins(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
    """A skin's file names bodies, and attach cannot prefix the names in there."""
    for number, skin in enumerate(spec.skins):
        if not skin.file:
            continue
        compiled = model.skin(number)
        vertices, faces = _span(compiled.vertadr, compiled.vertnum), _span(compiled.faceadr, compiled.facenum)
        bones = _span(compiled.boneadr, compiled.bonenum)
        weighted = list(map(_span, model.skin_bonevertadr[bones], model.skin_bonevertnum[bones]))
        skin.file = ""
        skin.vert, skin.face = model.skin_vert[vertices].ravel(), model.skin_face[faces].ravel()
        if compiled.texcoordadr >= 0:
            skin.texcoord = model.skin_texcoord[_span(compiled.texcoordadr, compiled.vertnum)].ravel()
        skin.bodyname = [model.body(body).name for body in model.skin_bonebodyid[bones]]
        skin.bindpos, skin.bindquat = model.skin_bonebindpos[bones].ravel(), model.skin_bonebindquat[bones].ravel()
        skin.vertid = [model.skin_bonevertid[span].tolist() for span in weighted]
        skin.vertweight = [model.skin_bonevertweight[span].tolist() for span in weighted]


def _span(start: np.ndarray, count: np.ndarray) -> slice:
    return slice(start.item(), start.item() + count.item())


def _origin_body(scene: mujoco.MjSpec, name: str, frame: mujoco.MjsFrame) -> str:
    """The body at the model's origin. That is the world, unless the model is moved and has points fixed there."""
    world = f"{name}/world"
    anchored = any(world in (equality.name1, equality.name2) for equality in scene.equalities)
    anchored |= any(world in list(flex.vertbody) for flex in scene.flexes)
    if not anchored or not (frame.pos.any() or frame.quat[1:].any()):
        return "world"
    return str(scene.worldbody.add_body(name=f"{name}:origin", pos=frame.pos, quat=frame.quat).name)


def _rename_world(scene: mujoco.MjSpec, old: str, origin: str) -> None:
    for element, attribute in _body_references(scene):
        if getattr(element, attribute) == old:
            setattr(element, attribute, origin if isinstance(element, mujoco.MjsEquality) else "world")
    for flex in scene.flexes:
        flex.vertbody = [origin if body == old else body for body in flex.vertbody]
        flex.nodebody = [origin if body == old else body for body in flex.nodebody]
    for skin in scene.skins:
        skin.bodyname = [origin if body == old else body for body in skin.bodyname]
    for item in scene.tuples:
        item.objname = ["world" if entry == old else entry for entry in item.objname]


def _body_references(scene: mujoco.MjSpec) -> Iterator[tuple[object, str]]:
    for equality in scene.equalities:
        if equality.objtype in _BODY:
            yield from [(equality, "name1"), (equality, "name2")]
    for sensor in scene.sensors:
        if sensor.objtype in _BODY:
            yield sensor, "objname"
        if sensor.reftype in _BODY:
            yield sensor, "refname"
    for exclude in scene.excludes:
        yield from [(exclude, "bodyname1"), (exclude, "bodyname2")]
    for element in (*scene.cameras, *scene.lights):
        yield element, "targetbody"
    for actuator in scene.actuators:
        if actuator.trntype == mujoco.mjtTrn.mjTRN_BODY:
            yield actuator, "target"
