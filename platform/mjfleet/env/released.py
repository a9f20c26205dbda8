"""Keeps a policy that was stored in format 1 fit for its task, where a correction has since moved the task's layout.

Then, joints did not select their actuators, coupled joints did not follow `init_state`, and position targets were
always around the initial pose.
"""

from dataclasses import replace
from typing import Any, TypeVar

from mjfleet.config import plain
from mjfleet.env.cfg import EnvCfg
from mjfleet.env.interface import Interface, difference
from mjfleet.env.task import Task
from mjfleet.env.term import TermCfg
from mjfleet.errors import ConfigError
from mjfleet.motion.clip import Motion

T = TypeVar("T", bound=TermCfg)

_MARK = "format_1_layout"  # in the later checkpoints of such a run


def task_for(stored: Interface | None, cfg: EnvCfg, num_envs: int, seed: int, motion: Motion | None = None) -> Task:
    """The task as it is configured, unless the stored policy fits it only in the layout of format 1."""
    task = Task(cfg, num_envs, seed, motion)
    of_format_1 = stored is not None and ("actuators" not in stored or _MARK in stored)
    if stored is None or not of_format_1 or not difference(stored, task.interface, _groups(stored)):
        return task
    try:
        earlier = Task(_in_stored_layout(cfg, stored), num_envs, seed)
    except ConfigError:  # it is another robot, which the caller's comparison will tell
        return task
    earlier.interface[_MARK] = True
    return task if difference(stored, earlier.interface, _groups(stored)) else earlier


def _groups(stored: Interface) -> tuple[str, ...]:
    return tuple(stored["observations"])


def _in_stored_layout(task: EnvCfg, stored: Interface) -> EnvCfg:
    """The task with the stored default pose, and with selections that keep to the kind that they name."""
    defaults: dict[str, dict[str, float]] = {name: {} for name in task.scene.entities}
    for term in [term for group in stored["observations"].values() for term in group["terms"] if "default_pos" in term]:
        defaults.get(term["entity"], {}).update(zip(term["joint_names"], term["default_pos"], strict=True))
    for term in [term for term in stored["actions"] if term["func"] == "JointPositionAction"]:
        entity = term["actuator_names"][0].partition("/")[0]
        defaults.get(entity, {}).update(zip(term["labels"], term["offset"], strict=True))
    entities = {name: replace(item, default_joint_pos=defaults[name]) for name, item in task.scene.entities.items()}
    groups = {
        name: replace(group, terms={label: _unlinked(term) for label, term in group.terms.items()})
        for name, group in task.observations.items()
    }
    actions = {name: _unlinked(term) for name, term in task.actions.items()}
    return replace(task, scene=replace(task.scene, entities=entities), actions=actions, observations=groups)


def _unlinked(term: T) -> T:
    """Where only joints or only actuators are selected, the other kind is selected whole."""

    def whole(value: Any) -> Any:
        selection = plain(value)
        if not isinstance(selection, dict):
            return value
        stated = {key.partition("_")[0] for key, item in selection.items() if item is not None}
        open_kinds = [kind for kind in ("joint", "actuator") if kind not in stated]
        wanted = "actuator" if plain(term.func).endswith("ControlAction") else "joint"
        return selection | {f"{wanted}_names": ".*"} if open_kinds == [wanted] else value

    return replace(term, params={name: whole(value) for name, value in term.params.items()})
