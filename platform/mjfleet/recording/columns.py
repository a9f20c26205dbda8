"""The names of a trajectory's columns."""

from collections.abc import Mapping
from typing import Any

import mujoco

from mjfleet.scene.scene import Scene

_XYZ, _WXYZ = "xyz", "wxyz"


def short_name(scene: Scene, name: str) -> str:
    """The first entity's elements go by the names in its own model, as a real robot's log has them."""
    return name.removeprefix(f"{next(iter(scene.entities))}/")


def state_columns(scene: Scene) -> list[str]:
    """For `qpos`, `qvel` and `act`, in that order."""
    model, positions, velocities = scene.model, [], []
    roots = {entity.root_body: f"{name}/root" for name, entity in scene.entities.items()}
    names = {model.joint(index).name for index in range(model.njnt)}
    for joint in map(model.joint, range(model.njnt)):
        free, name = joint.type[0] == mujoco.mjtJoint.mjJNT_FREE, joint.name
        if free and (root := roots.get(joint.bodyid[0])) and root not in names:
            name = root
        name = short_name(scene, name)
        if free:
            positions += _along(f"{name}.pos", _XYZ)
            velocities += _along(f"{name}.lin_vel", _XYZ)
        if free or joint.type[0] == mujoco.mjtJoint.mjJNT_BALL:
            positions += _along(f"{name}.quat", _WXYZ)
            velocities += _along(f"{name}.ang_vel", _XYZ)
        else:
            positions.append(f"{name}.pos")
            velocities.append(f"{name}.vel")
    activations = [
        column
        for item in scene.actuators
        for column in numbered(f"{short_name(scene, item.name)}.act", model.actuator_actnum[item.id])
    ]
    return [*positions, *velocities, *activations]


def control_columns(scene: Scene) -> list[str]:
    names = [(f"{short_name(scene, item.name)}.ctrl", len(item.columns)) for item in scene.actuators]
    return [column for name, count in names for column in numbered(name, count)]


def observation_columns(interface: Mapping[str, Any]) -> list[str]:
    """Of each group's latest step, without the history that it stacks."""
    return [
        f"obs.{group}.{term['name']}.{index}"
        for group, layout in interface["observations"].items()
        for term in layout["terms"]
        for index in range(term["size"])
    ]


def action_columns(interface: Mapping[str, Any]) -> list[str]:
    return [f"action.{term['name']}.{label}" for term in interface["actions"] for label in term["labels"]]


def numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}.{index}" for index in range(count)]


def _along(name: str, axes: str) -> list[str]:
    return [f"{name}.{axis}" for axis in axes]
