"""Describes, as plain data, what a policy of a task sees and does. Exports carry this as their metadata."""

import inspect
import math
from functools import partial
from typing import Any

from mjfleet.config import plain
from mjfleet.env.env import Env
from mjfleet.env.managers.actions import Action
from mjfleet.env.managers.images import ImageTerm
from mjfleet.env.managers.observations import ObservationGroup, ObservationTerm
from mjfleet.env.term import Command, function_of
from mjfleet.scene.actuators.description import Actuator, bounds_or_none
from mjfleet.scene.selection import Selection
from mjfleet.scene.sensors.camera import CameraSensor

Interface = dict[str, Any]

_JOINT_TERMS = ("joint_pos_rel", "joint_sin_cos", "joint_vel")


def describe(env: Env) -> Interface:
    return {
        "task": env.cfg.name,
        "control_period": env.dt,
        "substeps": env.cfg.substeps,
        "observations": {name: _group(env, group) for name, group in env.observations.groups.items()},
        "actions": [_action(env, name, term) for name, term in env.actions.terms.items()],
        "actuators": [_actuator(env, actuator) for actuator in env.scene.actuators],
        "commands": {
            name: {"labels": list(item.labels), "ranges": None if item.bounds is None else item.bounds.tolist()}
            for name, item in env.commands.items()
        },
    }


def difference(ours: Interface, theirs: Interface, groups: tuple[str, ...] = ("actor", "critic")) -> str | None:
    """The first way in which a policy for one interface would misread the other, in words."""
    left, right = _layout(ours, groups), _layout(theirs, groups)
    for key in left | right:
        if left.get(key) != right.get(key):
            return f"{key} is {left.get(key, 'absent')} in the first and {right.get(key, 'absent')} in the second"
    return None


def _group(env: Env, group: ObservationGroup) -> dict[str, Any]:
    terms, start = [], 0
    for name, term in group.terms.items():
        terms.append({"name": name, "start": start, "size": term.size, **_observation(env, term)})
        start += term.size
    images = {"images": {name: _image(env, term) for name, term in group.images.items()}} if group.images else {}
    return {"size": group.size, "history": group.cfg.history, "terms": terms, **images}


def _image(env: Env, term: ImageTerm) -> dict[str, Any]:
    facts = {key: value for key, value in _observation(env, term).items() if key not in ("scale", "clip")}
    read = [item for item in _bound_params(term).values() if isinstance(item, CameraSensor)]
    cameras = {"camera": read[0].describe()} if read else {}
    return facts | {"shape": list(term.shape), "dtype": str(term.dtype).removeprefix("torch.")} | cameras


def _bound_params(term: ObservationTerm | ImageTerm) -> dict[str, Any]:
    return {**term.cfg.params, **(term.compute.keywords if isinstance(term.compute, partial) else {})}


def _observation(env: Env, term: ObservationTerm | ImageTerm) -> dict[str, Any]:
    func = function_of(term.cfg)
    facts = {"func": getattr(func, "__name__", "custom"), "scale": term.cfg.scale, "clip": plain(term.cfg.clip)}
    params = _bound_params(term)
    defaults = {name: item.default for name, item in inspect.signature(func).parameters.items()}
    numbers = {name: value for name, value in (defaults | params).items() if isinstance(value, int | float)}
    for value in params.values():
        if isinstance(value, Selection):
            facts |= {"entity": value.name, "root_body": value.entity.body_names[0]}
            facts["site_names"] = list(value.names["site"])
            if facts["func"] in _JOINT_TERMS:
                facts |= {"joint_names": list(value.names["joint"]), "default_pos": value.default_joint_pos.tolist()}
        elif isinstance(value, Command):
            facts["command"] = next(name for name, command in env.commands.items() if command is value)
    return facts | {"params": numbers}


def _action(env: Env, name: str, term: Action) -> dict[str, Any]:
    """Every list is in the order of the term's own actuators, which need not be the model's."""
    actuators = [env.scene.actuators[index] for index in term.actuators]
    return {
        "name": name,
        "func": type(term).__name__,
        "labels": list(term.labels),
        "actuator_names": [item.name for item in actuators],
        "control": [_control(item) for item in actuators],
        "kp": [item.kp for item in actuators],
        "kd": [item.kd for item in actuators],
        "effort_limit": [item.effort_limit if math.isfinite(item.effort_limit) else None for item in actuators],
        "ctrl_range": [bounds_or_none(item.ctrl_range) for item in actuators],
        **plain(term.describe()),
    }


def _control(actuator: Actuator) -> str:
    if actuator.law:
        return "custom" if actuator.law.type == "custom" else "pd"
    return actuator.control if actuator.control in ("position", "velocity") else "direct"


def _actuator(env: Env, actuator: Actuator) -> dict[str, Any]:
    """All of its description but the ids, which mean nothing on a robot."""
    facts = {key: value for key, value in plain(actuator).items() if key not in ("id", "columns", "joint", "joints")}
    ranges = {key: bounds_or_none(value) for key, value in facts.items() if key.endswith("_range")}
    return facts | ranges | {"initial_ctrl": env.scene.initial_ctrl[list(actuator.columns)].tolist()}


def _layout(interface: Interface, groups: tuple[str, ...]) -> dict[str, object]:
    layout: dict[str, object] = {}
    for name, group in interface["observations"].items():
        if name in groups:
            for term in group["terms"]:
                for aspect in ("size", "func", "scale", "clip", "joint_names", "default_pos", "params"):
                    layout[f"the {aspect} of observation {name}.{term['name']}"] = term.get(aspect)
            for image, term in group.get("images", {}).items():
                layout |= {f"the {key} of image {image}": term[key] for key in ("func", "shape", "dtype", "params")}
            layout[f"the order of observation group {name}"] = [term["name"] for term in group["terms"]]
            layout[f"the history of observation group {name}"] = group["history"]
    for term in interface["actions"]:
        layout[f"the size of action {term['name']}"] = len(term["labels"])
        for aspect in ("func", "labels", "scale", "offset", "clip"):
            layout[f"the {aspect} of action {term['name']}"] = term.get(aspect)
    layout["the order of the actions"] = [term["name"] for term in interface["actions"]]
    return layout | {"the control period": round(interface["control_period"], 9)}
