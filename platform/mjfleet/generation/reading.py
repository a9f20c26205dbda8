"""Loads a user's model, with the keys that it needs to be usable."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from mjfleet.errors import ConfigError, require
from mjfleet.generation.anatomy.joints import mocap_welds
from mjfleet.generation.anatomy.legs import find_legs, lies_flat
from mjfleet.generation.anatomy.robot import Anatomy
from mjfleet.generation.anatomy.rotors import find_hover, has_only_propellers, thrusters
from mjfleet.generation.anatomy.wheels import find_wheels
from mjfleet.scene.cfg import EntityCfg
from mjfleet.scene.parts.inertias import BadInertia
from mjfleet.scene.parts.part import Part, load_part

_UPRIGHT = 0.9  # the cosine of the root's tilt
_Y_UP = Rotation.from_euler("x", 90, degrees=True)


@dataclass(frozen=True)
class LoadedRobot:
    entity: EntityCfg
    part: Part
    anatomy: Anatomy
    released: list[int]
    """The bodies that a mocap handle held."""


def read_robot(entity: EntityCfg, may_repair: bool) -> LoadedRobot:
    try:
        part = _load(entity)
    except BadInertia:
        if not may_repair:
            raise
        part = _load(entity := replace(entity, repair_inertias=True))
    released = [part.model.body(body).name for body in mocap_welds(part.model).values()]
    if (robot := Anatomy(part.model)).mobile and robot.root != 1:
        before = [part.model.body(body).name for body in np.unique(part.model.body_rootid[1 : robot.root])]
        part = _load(entity := replace(entity, omit_bodies=tuple(before)))
    if welds := [part.model.eq(equality).name for equality in mocap_welds(part.model)]:
        part = _load(entity := replace(entity, inactive_equalities=tuple(welds)))
    robot = Anatomy(part.model)
    base = {part.model.body(body).name for body in robot.rigid_part(robot.root)}
    if robot.floating and base & set(released) and entity.floating is None and not _gets_about(robot):
        part = _load(entity := replace(entity, floating=False))  # a hand, which only the handle held up
    elif _lacks_shapes(robot):
        part = _load(entity := replace(entity, solid_visuals=True))
    if (robot := Anatomy(part.model)).mobile:
        entity, part, robot = _upright(entity, part, robot)
    limbs = [body for body in range(part.model.nbody) if part.model.body(body).name in set(released) - base]
    return LoadedRobot(entity, part, robot, limbs)


def could_travel(robot: Anatomy) -> str | None:
    """`legs` or `wheels`, if it plainly stands on some."""
    wheels = find_wheels(robot)
    if len(wheels) >= 2:
        return "wheels"
    return "legs" if len(find_legs(robot, wheels)) >= 2 and not lies_flat(robot, clearance=0.5) else None


def _load(entity: EntityCfg) -> Part:
    return load_part(entity, entity, visuals=False)


def _upright(entity: EntityCfg, part: Part, robot: Anatomy) -> tuple[EntityCfg, Part, Anatomy]:
    """With the root's z axis up, and the robot on its feet."""
    level = robot.axes[2, 2] > _UPRIGHT
    if level and (_gets_about(robot) or not (robot.floating and robot.falls)):
        return entity, part, robot
    pose = Rotation.from_matrix(robot.axes.T)
    # Which way up it may be meant: as the file has it, with the root's z up, or with its y up, as some CAD has it.
    for meant in [pose] * (not level) + [Rotation.identity(), _Y_UP] * robot.floating:
        frame = tuple(np.round(meant.inv().as_quat(scalar_first=True), 6).tolist()) if meant.magnitude() else None
        turned = replace(entity, root_frame=frame)
        turned_part = _load(turned)
        candidate = Anatomy(turned_part.model, level=meant is not pose)
        # A drone on its side would seem to roll on its lower propellers.
        is_drone = has_only_propellers(robot) and len(find_wheels(candidate)) < len(robot.joints)
        if (_gets_about(candidate) and not is_drone) or not robot.falls:
            return turned, turned_part, candidate
    if robot.axes[2, 2] <= 0.7:
        raise ConfigError(
            f"the z axis of its root, {part.model.body(1).name!r}, does not point up, and it has no legs, wheels or "
            "rotors that tell which way is. Put the robot in a base body with z up and x forward."
        )
    return entity, part, robot


def _gets_about(robot: Anatomy) -> bool:
    return bool(could_travel(robot) or find_hover(robot) or len(find_legs(robot, [])) >= 3)


def _lacks_shapes(robot: Anatomy) -> bool:
    """It would fall through the ground, or its legs would."""
    if not robot.falls or thrusters(robot):
        return False
    lowest_joint = robot.data.xanchor[robot.joints, 2].min(initial=robot.centre_of_mass[2])
    return robot.outline().bottom - lowest_joint > 0.25 * robot.size


def require_usable(robot: Anatomy) -> None:
    thrust = (
        "If it flies, give it thrust, which a URDF cannot state: in MJCF, a site on each rotor and "
        '<motor site="..." gear="0 0 1 0 0 0.01" ctrlrange="0 10"/>.'
    )
    require(
        robot.joints or robot.actuators,
        "it has no actuator, and no hinge or slide that can move, to put one on. Add some, or remove the "
        "equalities and limits that lock them." + f" {thrust}" * robot.floating,
    )
    require(
        robot.mobile or robot.joints,
        "it has a fixed base, and no hinge or slide that can move, to reach with. To free it, add floating=true.",
    )
    if robot.floating and not robot.actuators:
        require(not has_only_propellers(robot), f"its joints only spin propellers, which lift nothing. {thrust}")
    require(
        not _lacks_shapes(robot),
        "its lowest links have no shapes, and would sink through the ground. Give each foot or wheel one: "
        "<collision> in a URDF, or <geom> in MJCF.",
    )
