"""Which of a robot's links collide in a first task."""

import mujoco
import numpy as np

from mjfleet.generation.anatomy.joints import subtree
from mjfleet.generation.anatomy.legs import Leg
from mjfleet.generation.anatomy.robot import Anatomy
from mjfleet.generation.anatomy.wheels import Wheel
from mjfleet.scene.parts.contacts import Overlap, find_overlaps
from mjfleet.scene.parts.outlines import solid_geoms

_POSES = 40


def ground_bodies(robot: Anatomy, legs: list[Leg], wheels: list[Wheel]) -> tuple[str, ...] | None:
    """The feet, wheels and skids, if nothing is lost when only they collide. None otherwise."""
    model, shapes = robot.model, robot.outline()
    scenery = solid_geoms(model) & ~np.isin(model.geom_bodyid, robot.bodies)
    # `collision_bodies` would switch off scenery in bodies, and leaves the robot the first contact type alone.
    if not (legs or wheels) or model.geom_bodyid[scenery].any() or not (model.geom_conaffinity[scenery] & 1).all():
        return None
    bodies = {int(body) for leg in legs for body in shapes.of(subtree(model, leg.foot)).lowest(0.1 * leg.length).bodies}
    if wheels:
        bodies |= set(shapes.lowest(0.5 * max(wheel.radius for wheel in wheels)).bodies.tolist())
        bodies |= {body for wheel in wheels for body in subtree(model, model.jnt_bodyid[wheel.joint])}
    return tuple(model.body(body).name for body in sorted(bodies & set(shapes.bodies.tolist())))


def overlaps_at_start(scene: mujoco.MjModel, varied: list[str], spread: float, mobile: bool) -> list[Overlap]:
    """In any pose that a reset gives, with the `varied` joints moved by `spread`. Names lose the scene's prefix."""
    start, joints = scene.key("init").qpos, [scene.joint(f"robot/{name}").id for name in varied]
    ranges = np.where(scene.jnt_limited[joints], scene.jnt_range[joints].T, [[-np.inf], [np.inf]])
    shifts = spread * np.random.default_rng(0).choice([-1, 1], (_POSES, len(joints)))
    found: dict[tuple[str, str], Overlap] = {}
    for shift in [np.zeros(len(joints)), *shifts]:
        qpos = start.copy()
        qpos[scene.jnt_qposadr[joints]] = np.clip(qpos[scene.jnt_qposadr[joints]] + shift, *ranges)
        for overlap in find_overlaps(scene, qpos):
            pair = overlap.first, overlap.second
            if _must_pass_through(scene, pair, mobile):
                first, second = (name.removeprefix("robot/") for name in pair)
                found.setdefault(pair, Overlap(first, second, overlap.depth))
    return list(found.values())


def _must_pass_through(scene: mujoco.MjModel, pair: tuple[str, str], mobile: bool) -> bool:
    """Two links of one mechanism, or an arm and its mount. What is free to move keeps its other contacts."""
    trees = {int(scene.body(name).rootid[0]) for name in pair}
    free = [root for root in trees if scene.body_dofnum[root] >= 3 or (mobile and root == 1)]
    return len(trees) == 1 or not free
