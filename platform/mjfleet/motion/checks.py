"""Finds the ways in which a clip was misread, and names the setting that reads it right."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, product

import numpy as np

from mjfleet.errors import ConfigError, require
from mjfleet.motion.cfg import METRES, USUAL_FPS, Check, MotionCfg
from mjfleet.motion.clip import Clip, rates
from mjfleet.motion.formats import ReadClip
from mjfleet.motion.plausibility import Evidence, clearly_less
from mjfleet.motion.skeleton import Skeleton

log = logging.getLogger(__name__)

Finding = tuple[Check, str]

_BEYOND_LIMITS = 0.15  # rad. Retargeted clips overstep a little
_FASTEST_JOINT = 50.0  # rad/s, beyond any robot's motors
_FRICTION = 1.0
# Shares of the robot's size.
_SAME_PLACE, _SUNK, _HOVERING, _SLIDING = 0.01, 0.025, 0.04, 0.2


def checked(read: ReadClip, cfg: MotionCfg, skeleton: Skeleton) -> Clip:
    """The clip, with its quaternion's order settled. The first finding that is not accepted refuses it."""
    _require_units(read.clip, cfg, skeleton)
    evidence = Evidence(read.clip, skeleton)
    if skeleton.floating and not read.fixes_quaternion and cfg.quaternion is None:
        evidence = _likelier_quaternion(read, evidence, cfg, skeleton)
    read = replace(read, clip=evidence.clip)
    if read.body_pos is not None:
        _require_same_bodies(read, read.body_pos, evidence, cfg, skeleton)
    if read.joint_vel is not None:
        _require_same_speeds(read.clip, read.joint_vel)
    for check in (_quaternion, _joint_order, _joint_limits, _floor, _speed):
        for kind, message in check(read, evidence, cfg, skeleton):
            _refuse_unless_accepted(kind, message, cfg)
            log.warning("%s: %s", read.clip.name, message)
    return read.clip


def _refuse_unless_accepted(kind: Check, message: str, cfg: MotionCfg) -> None:
    require(kind in cfg.accept, f"{message} If the clip is meant so, give 'motion.accept=[{kind}]'.")


def _require_units(clip: Clip, cfg: MotionCfg, skeleton: Skeleton) -> None:
    low, high = skeleton.limits[skeleton.hinges].T
    angles, limited = clip.joints[:, skeleton.hinges], np.isfinite(low)
    if limited.any():
        largest = np.abs(angles[:, limited]).max()
        excess, as_degrees = (np.abs(x - x.clip(low, high)).mean() for x in (angles, np.radians(angles)))
        require(
            largest < 2 * np.abs([low[limited], high[limited]]).max() or as_degrees > excess / 10 or excess < 0.5,
            f"its joints reach {largest:.0f}, which looks like degrees and not radians. Give motion.angle_unit=deg.",
        )
        require(
            cfg.angle_unit == "rad" or largest > np.radians(2 * np.pi),
            f"its joints stay within {np.degrees(largest):.1f} degrees, which looks like radians. "
            "Leave motion.angle_unit out.",
        )
    if skeleton.on_floor and "floor" not in cfg.accept:
        height = float(np.median(np.abs(clip.root[:, 2] - cfg.height_offset)))
        in_file = height / METRES[cfg.length_unit]
        unit = min(METRES, key=lambda unit: abs(np.log(max(in_file, 1e-9) * METRES[unit] / skeleton.root_height)))
        require(
            unit == cfg.length_unit or not 0.5 < in_file * METRES[unit] / skeleton.root_height < 1.5,
            f"its root is {height:.4g} m high, and the robot's {skeleton.root_height:.2f} m, so the unit of length "
            f"looks like {unit}. Give motion.length_unit={unit}.",
        )


def _turned(clip: Clip, shift: int) -> Clip:
    """A shift of 1 reads as x y z w what was read as w x y z."""
    return replace(clip, root=np.hstack([clip.root[:, :3], np.roll(clip.root[:, 3:], shift, axis=1)]))


def _likelier_quaternion(read: ReadClip, as_wxyz: Evidence, cfg: MotionCfg, skeleton: Skeleton) -> Evidence:
    clip = as_wxyz.clip
    readings = {"wxyz": as_wxyz, "xyzw": Evidence(_turned(clip, 1), skeleton)}
    best, other = sorted(readings, key=lambda order: readings[order].root_misfit)
    if not clearly_less(readings[best].root_misfit, readings[other].root_misfit):
        # With its joints mixed up, a robot stands in neither order.
        for check, evidence in product((_joint_order, _joint_limits), readings.values()):
            for finding in check(replace(read, clip=evidence.clip), evidence, cfg, skeleton):
                _refuse_unless_accepted(*finding, cfg)
        raise ConfigError(
            "the order of its quaternion cannot be told from the motion. Give motion.quaternion=xyzw, as mjlab's "
            "files have it, or motion.quaternion=wxyz, as MuJoCo's qpos has it."
        )
    log.info("%s: its quaternion is in the order %s.", clip.name, best)
    return readings[best]


def _quaternion(read: ReadClip, evidence: Evidence, cfg: MotionCfg, skeleton: Skeleton) -> Iterator[Finding]:
    if not skeleton.floating or read.confirmed_by_bodies:
        return
    if not read.fixes_quaternion and cfg.quaternion is None:
        return
    order, other, shift = ("xyzw", "wxyz", -1) if cfg.quaternion == "xyzw" else ("wxyz", "xyzw", 1)
    if clearly_less(Evidence(_turned(read.clip, shift), skeleton).root_misfit, evidence.root_misfit):
        named = read.names_joints and read.fixes_quaternion
        fix = "Correct the header." if named else f"Give motion.quaternion={other}."
        yield "quaternion", f"its quaternion looks like {other}: read as {order}, the robot does not stand. {fix}"


def _other_orders(clip: Clip, cfg: MotionCfg, skeleton: Skeleton) -> Iterator[tuple[str, Clip]]:
    """The same columns in the orders that other programs write, each with the words for it."""
    columns = clip.joints[:, used := skeleton.joint_order(cfg.joints or "model")]
    known = {
        "that of the model. Give motion.joints=model.": skeleton.joint_order("model"),
        "breadth-first, as Isaac writes it. Give motion.joints=breadth_first.": skeleton.joint_order("breadth_first"),
        "alphabetical. Give motion.joints=alphabetical.": skeleton.joint_order("alphabetical"),
        "reversed. List the columns in motion.joints.": used[::-1],
    }
    for limbs, swap in _side_swaps(skeleton.joint_names).items():
        known[f"swapped between left and right {limbs}. List the columns in motion.joints."] = [swap[n] for n in used]
    for words, order in known.items():
        if order != used:
            yield words, replace(clip, joints=columns[:, np.argsort(order)])


def _side_swaps(names: tuple[str, ...]) -> dict[str, list[int]]:
    """Each joint's counterpart when all limbs change sides, and when one pair of limbs does."""
    others = [names.index(other if (other := _other_side(name)) in names else name) for name in names]
    swaps = {"throughout": others}
    for distance, run in groupby(range(len(names)), key=lambda joint: others[joint] - joint):
        if distance > 0:
            limb = list(run)
            pair = {*limb, *(others[joint] for joint in limb)}
            words = f"from {names[limb[0]]} to {names[limb[-1]]}"
            swaps[words] = [others[joint] if joint in pair else joint for joint in range(len(names))]
    return swaps


def _other_side(name: str) -> str:
    sides = {"left": "right", "Left": "Right", "FL": "FR", "RL": "RR"}
    sides |= {right: left for left, right in sides.items()}
    return re.sub("|".join(sides), lambda found: sides[found[0]], name)


def _joint_order(read: ReadClip, evidence: Evidence, cfg: MotionCfg, skeleton: Skeleton) -> Iterator[Finding]:
    if not read.names_joints and not read.confirmed_by_bodies:
        others = {words: Evidence(clip, skeleton) for words, clip in _other_orders(read.clip, cfg, skeleton)}
        words = min(others, key=lambda words: others[words].misfit, default=None)
        if words and others[words].fits_clearly_better_than(evidence):
            yield "joint_order", f"its joint order looks {words}"


def _joint_limits(read: ReadClip, evidence: Evidence, cfg: MotionCfg, skeleton: Skeleton) -> Iterator[Finding]:
    excess = evidence.beyond_limits
    worst = [f"{skeleton.joint_names[n]} by {excess[n]:.2f}" for n in np.argsort(-excess) if excess[n] > _BEYOND_LIMITS]
    if worst:
        causes = "Its joint order or signs may be other than the model's, or it is for another robot."
        yield "joint_limits", f"it leaves the joints' ranges: {', '.join(worst[:5])}. {causes}"


def _floor(read: ReadClip, evidence: Evidence, cfg: MotionCfg, skeleton: Skeleton) -> Iterator[Finding]:
    if not skeleton.on_floor:
        return
    name, size, level = read.clip.name, skeleton.size, float(np.quantile(evidence.bottom, 0.25))
    lowest_body = evidence.lowest[..., 2].argmin(axis=1)
    body = skeleton.body_names[lowest_body[evidence.bottom.argmin()]]
    fix = f"If its floor is at another height, give motion.height_offset={cfg.height_offset - level:.3f}."
    if level < -_SUNK * size:
        yield "floor", f"its feet are {-100 * level:.1f} cm under the floor ({body} goes lowest). {fix}"
    elif level > _HOVERING * size:
        yield "floor", f"it floats {100 * level:.1f} cm above the floor. Its z axis must point up. {fix}"
    elif level < -0.002 * size:
        log.info("%s: its feet are %.0f mm under the floor. Episodes start lifted out of it.", name, -1000 * level)
    if (passing := ~skeleton.solid[lowest_body] & (evidence.bottom < _SUNK * size)).mean() > 0.05:
        bodies = ", ".join(skeleton.body_names[index] for index in np.unique(lowest_body[passing]))
        yield "floor", f"it rests on {bodies}, which the entity's collision_bodies let pass through the floor."
    sliding = float(np.median(evidence.sliding))
    if sliding > max(_SLIDING * size, 0.5 * float(np.median(evidence.root_speed))):
        causes = "The quaternion order or the joint order may be wrong, or the root's travel is missing."
        yield "sliding", f"its feet slide at {sliding:.2f} m/s. {causes}"


def _speed(read: ReadClip, evidence: Evidence, cfg: MotionCfg, skeleton: Skeleton) -> Iterator[Finding]:
    clip, gravity = read.clip, float(np.linalg.norm(skeleton.model.opt.gravity))
    fps = 1 / np.diff(clip.times).mean()
    rate = f"Its frame rate may not be {fps:.4g}" + ("." if read.has_times else ": give motion.fps.")
    speeds = np.abs(np.diff(clip.joints, axis=0)) / np.diff(clip.times)[:, None]
    if speeds.max(initial=0) > _FASTEST_JOINT:
        frame, joint = np.unravel_index(speeds.argmax(), speeds.shape)
        jump = f"{skeleton.joint_names[joint]} moves at {speeds.max():.0f} rad/s after frame {frame}"
        yield "speed", f"{jump}. The clip may jump there. {rate}"
    if not skeleton.on_floor or not gravity:
        return
    if (falls := evidence.fall_rates()) and not 0.45 < (fall := float(np.median(falls))) / gravity < 2.2:
        fitting = f" Gravity fits {fps * np.sqrt(gravity / fall):.0f} frames/s." if fall > 0.01 * gravity else ""
        yield "speed", f"in the air it falls at {fall:.1f} m/s^2, or stands on what the scene lacks. {rate}{fitting}"
    sideways, upward = np.split(evidence.accelerations(), [2], axis=1)
    lacking = np.linalg.norm(sideways, axis=1) - _FRICTION * (gravity + upward[:, 0]) > 0.3 * gravity
    if lacking.size and lacking.mean() > 0.1:
        yield "speed", f"in {lacking.mean():.0%} of its frames no floor could give it its acceleration. {rate}"
    if not read.has_times and cfg.fps is None:
        log.info("%s: at %g frames/s it lasts %.1f s. If not, give motion.fps.", clip.name, USUAL_FPS, clip.times[-1])


def _require_same_bodies(
    read: ReadClip, stored: np.ndarray, evidence: Evidence, cfg: MotionCfg, skeleton: Skeleton
) -> None:
    """The stored bodies are never used, but they show whether root and joints were read right."""

    def matches(pos: np.ndarray) -> np.ndarray:
        """(stored, ours): whether the two move together."""
        frames = np.linspace(0, len(pos) - 1, min(len(pos), 50)).astype(int)
        gaps = np.linalg.norm(stored[frames, :, None] - pos[frames, None], axis=3)
        return gaps.max(axis=0) < _SAME_PLACE * skeleton.size

    same = matches(evidence.paths.pos)
    if same.any(axis=1).all():
        in_order = len(same) <= same.shape[1] and same.diagonal().all()
        require(
            in_order or cfg.joints is not None,
            "its stored body order disagrees with the model's, though root and joints give the same bodies. "
            "To go by those alone, give motion.joints=model.",
        )
        return
    others = {f"Its joint order is {words}": clip for words, clip in _other_orders(read.clip, cfg, skeleton)}
    if skeleton.floating:
        order, shift = ("wxyz", -1) if cfg.quaternion == "xyzw" else ("xyzw", 1)
        others[f"Its quaternion order is {order}. Give motion.quaternion={order}."] = _turned(read.clip, shift)
    fitting = (words for words, clip in others.items() if matches(skeleton.paths(clip).pos).any(axis=1).all())
    cause = next(fitting, "It may be for another robot, or have its root not first, or another joint order.")
    count = int((~same.any(axis=1)).sum())
    raise ConfigError(f"{count} of its stored bodies disagree with those that its root and joints give. {cause}")


def _require_same_speeds(clip: Clip, stored: np.ndarray) -> None:
    ours = rates(clip.joints, clip.times)
    if np.abs(ours).max(initial=0) > 0.1 and stored.any():
        ratio, fps = (stored * ours).sum() / (ours * ours).sum(), 1 / clip.times[1]
        require(
            0.85 < ratio < 1.18,
            f"its frame rate of {fps:g} disagrees with its joint_vel, which fits {fps * ratio:.0f} frames/s. "
            "Correct the file's fps.",
        )
