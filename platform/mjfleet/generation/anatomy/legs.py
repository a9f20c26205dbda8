"""Finds a robot's legs and feet."""

from dataclasses import dataclass

import numpy as np

from mjfleet.generation.anatomy.joints import chain, limits, subtree
from mjfleet.generation.anatomy.robot import Anatomy
from mjfleet.generation.anatomy.wheels import Wheel
from mjfleet.scene.parts.outlines import Outline

_NEAR_GROUND = 0.25  # of the height of the centre of mass
_FLAT = 0.2  # a robot whose centre of mass is lower than this share of its size lies on its belly


@dataclass(frozen=True)
class Leg:
    joints: list[int]
    """From the hip down, without a wheel's, and without those of a spine that other legs share."""
    foot: int
    """The body that touches the ground."""
    tip: np.ndarray
    """m, in the foot's frame: the middle of the sole, or the centre of a ball or a wheel."""
    length: float
    """m from the hip to the tip, by way of the knee."""

    def tip_position(self, robot: Anatomy) -> np.ndarray:
        return robot.data.xpos[self.foot] + robot.data.xmat[self.foot].reshape(3, 3) @ self.tip


def find_legs(robot: Anatomy, wheels: list[Wheel]) -> list[Leg]:
    """Limbs of two joints or more that end on the ground, in the order of their feet."""
    if not len(robot.outline()):
        return []
    start, joints = robot.data.qpos.copy(), robot.joints
    # Feet are lowest in the pose nearest to the file's, in which most legs hang straight down.
    robot.set_joints(joints, np.clip(robot.stated_qpos[robot.model.jnt_qposadr[joints]], *limits(robot.model, joints)))
    shapes = robot.outline()
    flat = lies_flat(robot) and not wheels
    feet = _limb_ends(robot, shapes) if flat else _feet_on_ground(robot, shapes)
    legs = [_leg(robot, foot, tip, [other for other in feet if other != foot], wheels) for foot, tip in feet.items()]
    robot.set_pose(start)
    legs = [leg for leg in legs if len(leg.joints) >= 2 and leg.length > 0.25 * robot.size]
    enough = len(legs) >= 3 if flat else 2 * len(legs) > len(feet)  # a snake or a sled has no legs
    return sorted(legs, key=lambda leg: leg.foot) if enough else []


def lies_flat(robot: Anatomy, clearance: float = 0.1) -> bool:
    """Its trunk is on the ground, or above it by less than `clearance` times the height of its centre of mass."""
    shapes = robot.outline()
    height = robot.centre_of_mass[2] - shapes.bottom
    belly = shapes.of(robot.rigid_part(robot.root)).bottom - shapes.bottom
    return height < _FLAT * robot.size or belly < clearance * height


def gait_offsets(robot: Anatomy, legs: list[Leg], forward: int) -> list[float]:
    """Neighbours step in turn: a walk on two legs, a trot on four, tripods on six. `forward` is an axis of the root."""
    places = np.array([robot.axes[:2] @ (leg.tip_position(robot) - robot.centre_of_mass) for leg in legs])
    ahead, aside = places[:, forward], places[:, 1 - forward]
    # Going round the robot, every other foot swings.
    order = np.argsort(np.arctan2(aside, ahead - ahead.mean()), kind="stable")
    return (np.argsort(order) % 2 / 2).tolist()


def _feet_on_ground(robot: Anatomy, shapes: Outline) -> dict[int, np.ndarray]:
    """Each foot's body, with its tip in the world frame."""
    model, trunk = robot.model, robot.rigid_part(robot.root)
    height = robot.centre_of_mass[2] - shapes.bottom
    level = shapes.bottom + _NEAR_GROUND * height
    low = {int(model.body_weldid[body]) for body in set(shapes.bodies[shapes.heights < level].tolist()) - set(trunk)}
    # A shin, an ankle and toes are one foot: they all hang on the first part that is near the ground.
    ankles = set()
    for part in low:
        links = [body for body in chain(model, part) if body not in trunk]
        ankles.add(next(body for body in links if body in low or robot.data.xpos[body, 2] < level))
    feet = {}
    for ankle in ankles:
        sole = shapes.of(subtree(model, ankle)).lowest(0.01 * height)
        feet[int(sole.bodies.min())] = sole.middle
    return feet


def _limb_ends(robot: Anatomy, shapes: Outline) -> dict[int, np.ndarray]:
    """The same for a robot whose legs are stretched out sideways."""
    model, feet = robot.model, {}
    parts = {int(model.body_weldid[body]) for body in set(shapes.bodies.tolist()) - set(robot.rigid_part(robot.root))}
    for part in parts:
        if not parts & set(subtree(model, part)[1:]):
            limb = shapes.of(robot.rigid_part(part))
            distances = np.linalg.norm(limb.centres - robot.data.xpos[part], axis=1)
            end = distances > 0.97 * distances.max() - 1e-9
            feet[int(limb.bodies[end].min())] = limb.centres[end].mean(axis=0)
    return feet


def _leg(robot: Anatomy, foot: int, tip: np.ndarray, other_feet: list[int], wheels: list[Wheel]) -> Leg:
    model, data = robot.model, robot.data
    shared = {joint for other in other_feet for joint in robot.joints_to(other)}
    joints = [joint for joint in robot.joints_to(foot) if joint not in shared]
    for wheel in wheels:
        if wheel.joint in joints:
            joints = [joint for joint in joints if joint < wheel.joint and joint != wheel.swivel]
            foot, hub, axle = model.jnt_bodyid[wheel.joint], data.xanchor[wheel.joint], data.xaxis[wheel.joint]
            tip = hub + axle * ((tip - hub) @ axle)
    anchors = data.xanchor[joints]
    length = (np.linalg.norm(anchors - anchors[:1], axis=1) + np.linalg.norm(tip - anchors, axis=1)).max(initial=0.0)
    return Leg(joints, int(foot), data.xmat[foot].reshape(3, 3).T @ (tip - data.xpos[foot]), float(length))
