"""The figures of a gait, and the hand that reaches."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mjfleet.generation.actions import REACH
from mjfleet.generation.anatomy.joints import is_hinge, limits
from mjfleet.generation.anatomy.legs import Leg, gait_offsets
from mjfleet.generation.anatomy.robot import Anatomy
from mjfleet.generation.anatomy.stance import forward_axis
from mjfleet.generation.speeds import GO1_LEG
from mjfleet.scene.cfg import SiteCfg

_ARM_TRAVEL = 0.4  # m that the hand of a table-top arm moves when one joint turns by `REACH`


@dataclass(frozen=True)
class Gait:
    added_sites: dict[str, SiteCfg]
    """One on each foot, in the order of the feet."""
    offsets: list[float]
    period: float  # s
    lift: float  # m
    rest_height: float
    """The sites' z when the feet are down, m."""
    splaying: list[str]
    """The joints that move feet sideways, and that should stay near the stance."""


@dataclass(frozen=True)
class Hand:
    site: str
    added_sites: dict[str, SiteCfg]
    scale: float
    """How far it travels, beside a table-top arm's."""


def plan_gait(robot: Anatomy, legs: list[Leg], efforts: Mapping[int, float]) -> Gait | None:
    """None for one leg, and for legs with too few motors to lift a foot."""
    if len(legs) < 2 or any(len(set(leg.joints) & set(efforts)) < 2 for leg in legs):
        return None
    length, forward = float(np.mean([leg.length for leg in legs])), forward_axis(robot, legs)
    feet = [robot.model.body(leg.foot).name for leg in legs]
    tips = np.array([leg.tip_position(robot) for leg in legs])
    soles = [robot.outline().of([leg.foot]).bottom for leg in legs]
    across = robot.axes[1 - (forward or 0)]
    splaying = [
        j for leg in legs for j in leg.joints if forward is not None and abs(robot.data.xaxis[j] @ across) < 0.5
    ]
    return Gait(
        {_unused(robot, f"{foot}_tip"): SiteCfg(foot, tuple(leg.tip)) for foot, leg in zip(feet, legs, strict=True)},
        gait_offsets(robot, legs, forward or 0),
        # A leg swings like a pendulum. Two legs take longer strides than four.
        period=max(0.25, round((0.4 if len(legs) > 2 else 0.55) * float(np.sqrt(length / GO1_LEG)), 2)),
        lift=(0.18 if len(legs) > 2 else 0.11) * length,
        rest_height=float(np.mean(tips[:, 2] - soles)) + (robot.floor or 0.0),
        splaying=robot.names(splaying),
    )


def plan_hand(robot: Anatomy, joints: list[int], released: list[int]) -> Hand:
    """At the model's own site on the hand, if it has one. A body that a mocap handle held is the hand."""
    model, data = robot.model, robot.data
    body = model.body(released[0] if released else robot.hand(joints))
    own = [model.site(site).name for site in np.flatnonzero(model.site_bodyid == body.id)]
    site = own[-1] if own else _unused(robot, f"{body.name}_point")
    point = data.site(site).xpos if own else data.xipos[body.id]
    travel = 0.0
    for joint in set(robot.joints_to(body.id)) & set(joints):
        lever = (
            np.linalg.norm(np.cross(data.xaxis[joint], point - data.xanchor[joint])) if is_hinge(model, joint) else 1
        )
        travel = max(travel, float(lever * min(REACH, np.ptp(limits(model, [joint])))))
    added = {} if own else {site: SiteCfg(body.name, tuple(body.ipos))}
    return Hand(site, added, float(np.clip(round(2 * travel / _ARM_TRAVEL, 1), 0.1, 1.0)))


def _unused(robot: Anatomy, site: str) -> str:
    taken = {robot.model.site(index).name for index in range(robot.model.nsite)}
    return _unused(robot, f"{site}_") if site in taken else site
