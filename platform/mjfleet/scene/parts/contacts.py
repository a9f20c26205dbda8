"""Which links of an entity may collide, and which overlap at the start."""

import itertools
import json
from collections.abc import Iterable
from typing import NamedTuple

import mujoco
import numpy as np

from mjfleet.errors import require, unknown
from mjfleet.scene.names import Patterns, find

_TOUCHING = 1e-4  # m; less than this is rounding in the file


class Overlap(NamedTuple):
    first: str
    second: str
    depth: float  # m

    @property
    def entity(self) -> str | None:
        """In a scene: the entity that both bodies belong to, if there is one."""
        owner = self.first.partition("/")[0]
        return owner if self.second.startswith(f"{owner}/") else None

    def advice(self) -> str:
        """For bodies of a scene."""
        fact = f"{self.first} and {self.second} start {1000 * self.depth:.1f} mm inside each other, and push apart."
        if self.entity is None:
            return f"{fact} Move one by init_state."
        pair = json.dumps([name.partition("/")[2] for name in (self.first, self.second)], ensure_ascii=False)
        return f"{fact} Add {pair} to scene.entities.{self.entity}.exclude_contacts, or change init_state."


def exclude_neighbours(spec: mujoco.MjSpec) -> None:
    """MuJoCo keeps two links that share a joint apart, unless the first is welded to the world. Close that gap."""
    if spec.option.disableflags & mujoco.mjtDisableBit.mjDSBL_FILTERPARENT:
        return
    for root in spec.worldbody.bodies:
        base = [] if root.joints else _link(root)
        for child in [child for body in base for child in body.bodies if child.joints]:
            _exclude(spec, itertools.product(_solid(base), _solid(_link(child))))


def exclude_pairs(spec: mujoco.MjSpec, pairs: Iterable[tuple[str, str]]) -> None:
    names = [body.name for body in spec.bodies]
    for pair in pairs:
        for name in set(pair) - set(names):
            raise unknown("body", name, names)
        require(pair[0] != pair[1], f"{list(pair)} names one body twice")
    _exclude(spec, pairs)


def limit_collisions(spec: mujoco.MjSpec, patterns: Patterns) -> None:
    bodies = spec.bodies[1:]
    kept = find(patterns, [body.name for body in bodies], "body")
    for number, body in enumerate(bodies):
        for geom in body.geoms:
            # Without an affinity, a geom meets the ground and props, but none of its kind.
            geom.contype, geom.conaffinity = int(number in kept and bool(geom.contype or geom.conaffinity)), 0


def make_visuals_solid(spec: mujoco.MjSpec) -> None:
    for body in spec.bodies[1:]:
        for geom in [] if _solid([body]) else body.geoms:
            geom.contype = geom.conaffinity = 1


def find_overlaps(model: mujoco.MjModel, qpos: np.ndarray) -> list[Overlap]:
    """The pairs of bodies that collide and lie inside each other, deepest first. The ground's body is `world`."""
    data = mujoco.MjData(model)
    data.qpos[:] = qpos
    depths = penetrations(model, data).items()
    found = [Overlap(model.body(one).name, model.body(other).name, depth) for (one, other), depth in depths]
    return sorted(found, key=lambda overlap: -overlap.depth)


def penetrations(model: mujoco.MjModel, data: mujoco.MjData) -> dict[tuple[int, int], float]:
    """How deep pairs of bodies overlap at `data.qpos`, in m."""
    mujoco.mj_kinematics(model, data)
    mujoco.mj_flex(model, data)
    mujoco.mj_collision(model, data)
    depths: dict[tuple[int, int], float] = {}
    for geoms, distance in zip(data.contact.geom, data.contact.dist.tolist(), strict=True):
        if distance < -_TOUCHING and geoms.min() >= 0:
            first, second = sorted(model.geom_bodyid[geoms].tolist())
            depths[first, second] = max(-distance, depths.get((first, second), 0.0))
    return depths


def _link(body: mujoco.MjsBody) -> list[mujoco.MjsBody]:
    """A body and all that is welded to it."""
    return [body, *(member for child in body.bodies if not child.joints for member in _link(child))]


def _solid(bodies: Iterable[mujoco.MjsBody]) -> list[str]:
    return [body.name for body in bodies if any(geom.contype or geom.conaffinity for geom in body.geoms)]


def _exclude(spec: mujoco.MjSpec, pairs: Iterable[tuple[str, str]]) -> None:
    known = {frozenset((item.bodyname1, item.bodyname2)) for item in spec.excludes}
    for first, second in pairs:
        if frozenset((first, second)) not in known:
            known.add(frozenset((first, second)))
            spec.add_exclude(bodyname1=first, bodyname2=second)
