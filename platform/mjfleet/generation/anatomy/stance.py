"""Bends a robot's legs into a stance from which it can step."""

from collections.abc import Mapping

import mujoco
import numpy as np
from scipy.optimize import least_squares

from mjfleet.generation.anatomy.joints import is_hinge, limits
from mjfleet.generation.anatomy.legs import Leg, lies_flat
from mjfleet.generation.anatomy.robot import Anatomy

_UP = np.array([0.0, 0.0, 1.0])
# Shares of a leg's full stretch, from the wish to what weak motors may need. A biped has one leg to carry it all.
_STRETCHES, _BIPED_STRETCHES = (0.72, 0.78, 0.84, 0.9), (0.92, 0.95)
_BENT = 0.9  # a file's pose is kept if its legs are shorter than this share
# Shares of a leg's length: how far feet move out against tipping over, and the most that one is beside its hip.
_LONGER, _WIDER, _WIDEST = 0.05, 0.1, 0.28
_LOAD = 0.6  # of a motor's limit; the rest is for moving
_ROOM = 0.15  # rad from the end of a range


def forward_axis(robot: Anatomy, legs: list[Leg]) -> int | None:
    """The root's axis, x or y, along which legs swing that hang below it. None for legs that sprawl."""
    for forward in (0, 1):
        if all(_hangs(robot, leg, forward) for leg in legs):
            return forward
    return None


def take_stance(robot: Anatomy, legs: list[Leg], efforts: Mapping[int, float]) -> None:
    """Unless the file has one. `efforts` has the limit of each joint that is driven, in N m."""
    model = robot.model
    closed_loops = (model.eq_active0 & (model.eq_type != mujoco.mjtEq.mjEQ_JOINT)).any()
    if closed_loops or not all(set(leg.joints) & set(efforts) for leg in legs):
        return
    forward = forward_axis(robot, legs)
    if forward is None:
        if lies_flat(robot):
            _stand_up(robot, legs, efforts)
        return
    stretch = float(np.mean([_stretch(robot, leg, forward) for leg in legs]))
    if not robot.changed_joints() and stretch < (0.99 if robot.keyframe else _BENT):
        return
    for stretch in _STRETCHES if len(legs) > 2 else _BIPED_STRETCHES:
        _crouch(robot, legs, forward, stretch, efforts)
        if all(_carries(robot, leg, forward, robot.weight / max(1, len(legs) // 2), efforts) for leg in legs):
            return


def _swing_joints(robot: Anatomy, leg: Leg, forward: int) -> list[int]:
    """Hip, knee and perhaps ankle: the hinges that move the foot forward and up."""
    across = robot.axes[1 - forward]
    return [
        joint for joint in leg.joints if is_hinge(robot.model, joint) and abs(robot.data.xaxis[joint] @ across) > 0.9
    ]


def _hangs(robot: Anatomy, leg: Leg, forward: int) -> bool:
    joints = _swing_joints(robot, leg, forward)
    if len(joints) < 2:
        return False
    aside = robot.axes[:2] @ (leg.tip_position(robot) - robot.data.xanchor[joints[0]])
    below = robot.data.xanchor[joints[0], 2] - leg.tip_position(robot)[2]
    links = np.linalg.norm(np.diff(_side_view(robot, leg, forward), axis=0), axis=1)
    return bool(np.linalg.norm(aside) < below and np.sort(links)[-2] > 0.15 * links.sum())


def _has_ankle(robot: Anatomy, leg: Leg, forward: int) -> bool:
    """The third or a later joint is just above the sole, which must then stay level."""
    joints = _swing_joints(robot, leg, forward)
    return len(joints) > 2 and robot.data.xanchor[joints[-1], 2] - leg.tip_position(robot)[2] < 0.2 * leg.length


def _side_view(robot: Anatomy, leg: Leg, forward: int) -> np.ndarray:
    """(points, 2): how far ahead and how high the hip, the knee and so on are, down to the ankle or else the tip."""
    points = list(robot.data.xanchor[_swing_joints(robot, leg, forward)])
    points += [] if _has_ankle(robot, leg, forward) else [leg.tip_position(robot)]
    return np.array(points) @ np.array([robot.axes[forward], _UP]).T


def _span(robot: Anatomy, leg: Leg, forward: int) -> float:
    return float(np.linalg.norm(np.diff(_side_view(robot, leg, forward), axis=0), axis=1).sum())


def _stretch(robot: Anatomy, leg: Leg, forward: int) -> float:
    hip, *_, end = _side_view(robot, leg, forward)
    return float(np.linalg.norm(hip - end)) / _span(robot, leg, forward)


def _crouch(robot: Anatomy, legs: list[Leg], forward: int, stretch: float, efforts: Mapping[int, float]) -> None:
    """Puts the feet at one height under the hips, and around the centre of mass."""
    ahead, aside = robot.axes[forward], robot.axes[1 - forward]
    start = robot.data.qpos.copy()
    robot.set_pose(robot.stated_qpos)
    soles = [robot.data.xmat[leg.foot].copy() if _has_ankle(robot, leg, forward) else None for leg in legs]
    targets = np.array([leg.tip_position(robot) for leg in legs])
    for leg, target in zip(legs, targets, strict=True):
        hip, *_, end = _side_view(robot, leg, forward)
        target += ahead * (hip[0] - end[0]) + _UP * (hip[1] - end[1] - stretch * _span(robot, leg, forward))
    targets[:, 2] = targets[:, 2].max()
    sides = np.sign(np.round((targets - targets.mean(axis=0)) @ np.array([ahead, aside]).T / robot.size, 1))
    if len(legs) > 2:
        outboard = abs((targets[0] - robot.data.xanchor[legs[0].joints[0]]) @ aside) / legs[0].length
        spread = np.array([_LONGER, np.clip(_WIDEST - outboard, 0.0, _WIDER)])
        targets += legs[0].length * (sides * spread) @ np.array([ahead, aside])
    # Where the limits leave a choice, four knees point inward, which is the same going forward and back.
    knees = [-side * ahead if len(legs) > 2 and side else ahead for side in sides[:, 0]]
    robot.set_pose(start)
    for _ in range(2):  # bending the legs moves the centre of mass
        targets += ahead * ((robot.centre_of_mass - targets.mean(axis=0)) @ ahead)
        for leg, target, sole, knee in zip(legs, targets, soles, knees, strict=True):
            _place_foot(robot, leg, [j for j in leg.joints if j in efforts], target, sole, knee)


def _stand_up(robot: Anatomy, legs: list[Leg], efforts: Mapping[int, float]) -> None:
    """Draws in the feet of legs that are stretched out sideways, with the knees up."""
    hips = [robot.data.xanchor[leg.joints[0]].copy() for leg in legs]
    belly = min(robot.outline().of(robot.rigid_part(robot.root)).bottom, *(hip[2] for hip in hips))
    for leg, hip in zip(legs, hips, strict=True):
        target = hip + 0.65 * (leg.tip_position(robot) - hip)
        target[2] = belly - 0.3 * legs[0].length
        _place_foot(robot, leg, [joint for joint in leg.joints if joint in efforts], target, None, _UP)


def _place_foot(
    robot: Anatomy, leg: Leg, joints: list[int], target: np.ndarray, sole: np.ndarray | None, knee: np.ndarray
) -> None:
    """Inverse kinematics within the limits. `sole` is an orientation to keep, and `knee` where a knee should point."""
    low, high = limits(robot.model, joints, _ROOM)
    rest = np.clip(robot.stated_qpos[robot.model.jnt_qposadr[joints]], low, high)

    def errors(positions: np.ndarray) -> np.ndarray:
        robot.set_joints(joints, positions)
        tilt = [] if sole is None else 0.5 * (robot.data.xmat[leg.foot] - sole)
        return np.concatenate([(leg.tip_position(robot) - target) / leg.length, tilt, 0.01 * (positions - rest)])

    def badness(positions: np.ndarray) -> float:
        miss = np.linalg.norm(errors(positions))
        anchors = robot.data.xanchor[joints]
        return float(miss - 0.05 * np.sum((anchors - (anchors[0] + target) / 2) @ knee) / leg.length / len(joints))

    # A straight leg can bend either way, so the search starts with each joint turned to each side.
    turns = 0.8 * np.vstack([np.eye(len(joints)), -np.eye(len(joints))])
    starts = np.clip(rest + turns, low, high)
    poses = [least_squares(errors, start, bounds=(low, high), ftol=1e-5, max_nfev=30).x for start in starts]
    robot.set_joints(joints, min(poses, key=badness))


def foot_jacobian(robot: Anatomy, leg: Leg) -> np.ndarray:
    """(3, joints): how the leg's joints move its tip, in the world frame."""
    jacobian = np.zeros((3, robot.model.nv))
    mujoco.mj_jac(robot.model, robot.data, jacobian, None, leg.tip_position(robot), leg.foot)
    return jacobian[:, robot.model.jnt_dofadr[leg.joints]]


def _carries(robot: Anatomy, leg: Leg, forward: int, force: float, efforts: Mapping[int, float]) -> bool:
    """Whether the joints that a straighter leg would relieve can hold `force` N."""
    torques = dict(zip(leg.joints, np.abs(foot_jacobian(robot, leg)[2]) * force, strict=True))
    return all(torques[joint] <= _LOAD * efforts.get(joint, np.inf) for joint in _swing_joints(robot, leg, forward))
