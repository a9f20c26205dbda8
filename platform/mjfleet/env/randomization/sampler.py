"""Randomization terms, bound to a scene."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from mjfleet.env import random
from mjfleet.env.randomization.cfg import RandomizationTermCfg, Ranges
from mjfleet.errors import ConfigError, require
from mjfleet.scene.actuators.description import Actuator
from mjfleet.scene.names import find
from mjfleet.scene.scene import Scene
from mjfleet.scene.selection import SceneEntityCfg
from mjfleet.transfers import upload

_WITHIN_3_SIGMA = math.erf(3 / math.sqrt(2))
OPERATIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "set": lambda old, drawn: drawn.expand_as(old),
    "scale": torch.mul,
    "add": torch.add,
}


class Sampler:
    """It works on a parameter's values as a (worlds, elements, axes) tensor over the whole model."""

    def __init__(self, name: str, cfg: RandomizationTermCfg, scene: Scene) -> None:
        self.name, self.cfg = name, cfg
        device, magnitude = scene.sim.device, cfg.parameter.lifecycle == "interval"
        self.element_ids, axes = _elements(cfg, scene), [0] if magnitude else cfg.axis_ids or [0]
        self.elements = torch.tensor(self.element_ids, device=device)
        self._index = (slice(None), self.elements[:, None], torch.tensor(axes, device=device))
        self._shape = (1, 1) if cfg.shared else (len(self.element_ids), len(axes))
        self.size = math.prod(self._shape)
        """How many numbers it draws."""

    def shaped(self, values: Tensor) -> Tensor:
        """From (worlds, draws) or (worlds, 1) values to (worlds, selected elements or 1, selected axes or 1)."""
        return values.expand(-1, self.size).reshape(-1, *self._shape)

    def selected(self, values: Tensor) -> Tensor:
        return values[self._index]

    def applied(self, values: Tensor, drawn: Tensor) -> Tensor:
        """A new tensor."""
        operation = self.cfg.operation
        changed = drawn if operation == "set" else OPERATIONS[operation](self.selected(values), drawn)
        return torch.ops.aten.index_put.default(values, [None, *self._index[1:]], changed)  # None: all worlds


class Distributions:
    """Brings the uniform numbers of several terms, side by side, into their ranges in one pass."""

    def __init__(self, samplers: Sequence[Sampler], edges: Mapping[tuple[str, int], int], device: torch.device) -> None:
        """`edges` numbers the ends of ranges that an episode may probe, by term and side."""
        self._samplers, self._device = samplers, device
        cfgs = [sampler.cfg for sampler in samplers]
        self._normal = self._mask([cfg.distribution == "normal" for cfg in cfgs])
        self._logarithmic = self._mask([cfg.distribution == "log_uniform" for cfg in cfgs])
        self._whole = self._mask([cfg.parameter.whole and cfg.distribution != "log_uniform" for cfg in cfgs])
        self._edges = self._columns([[edges.get((item.name, side), -2) for side in (0, 1)] for item in samplers])
        self._ranges: Ranges | None = None

    def __call__(self, along: Tensor, ranges: Ranges, edge: Tensor | None) -> Tensor:
        """(worlds, draws). Those of a term without a range mean nothing. A world that probes an edge is held there."""
        if ranges != self._ranges:
            self._ranges, self._bounds = dict(ranges), self._columns([_bounds(item, ranges) for item in self._samplers])
        low, high, spread = self._bounds
        if self._normal is not None:
            along = torch.where(self._normal, 0.5 + random.to_normal(0.5 + (along - 0.5) * _WITHIN_3_SIGMA) / 6, along)
        if edge is not None:
            at_low, at_high = edge[:, None] == self._edges[:, None]
            along = along.masked_fill(at_low, 0.0).masked_fill_(at_high, 1.0)
        offset = along * spread
        drawn = low + offset
        if self._logarithmic is not None:
            drawn = torch.where(self._logarithmic, low * offset.exp(), drawn)
        if self._whole is not None:
            drawn = torch.where(self._whole, drawn.floor(), drawn)
        return drawn.clamp_(low, high)

    def _columns(self, by_term: Sequence[Sequence[float]]) -> Tensor:
        """(values, draws): each term's values, under each of its draws."""
        sizes = np.array([sampler.size for sampler in self._samplers], dtype=int)
        return upload(np.repeat(np.array(by_term), sizes, axis=0).T, self._device)

    def _mask(self, by_term: Sequence[bool]) -> Tensor | None:
        return self._columns([[flag] for flag in by_term])[0] if any(by_term) else None


def _bounds(sampler: Sampler, ranges: Ranges) -> tuple[float, float, float]:
    """The ends of its range, and the spread by which a uniform number is multiplied."""
    low, high = map(float, ranges.get(sampler.name, (1, 1)))
    if sampler.cfg.distribution == "log_uniform":
        return low, high, math.log(high / low)
    return low, high, high - low + sampler.cfg.parameter.whole


def _elements(cfg: RandomizationTermCfg, scene: Scene) -> np.ndarray:
    """The model ids of what a term selects; for joints, those of their dofs."""
    kind, model = cfg.parameter.element, scene.model
    if kind in ("world", "mesh"):
        return np.zeros(1, dtype=int)
    if kind == "camera":
        require(scene.cameras, f"{cfg.field} needs a sensor of type camera")
        return np.array(find(cfg.names, list(scene.cameras), "camera sensor"))
    selection = scene.select(SceneEntityCfg(cfg.entity, **{f"{kind}_names": cfg.names}))  # type: ignore[arg-type]
    ids = selection.model_ids[kind]
    for actuator in selection.actuators if kind == "actuator" else ():
        if lack := _lack(cfg, actuator):
            raise ConfigError(f"{cfg.field} cannot apply to {actuator.name.partition('/')[2]!r}, which is not {lack}")
    return model.jnt_dofadr[ids].astype(int) if kind == "joint" else ids


def _lack(cfg: RandomizationTermCfg, actuator: Actuator) -> str | None:
    """What an actuator would have to be for the term to apply, unless it is that."""
    if cfg.field == "law_gain":
        return None if actuator.law and cfg.gain in actuator.law.gains else f"under a law with the gain {cfg.gain!r}"
    if cfg.field in ("pd_kp", "pd_kd"):
        return None if actuator.law else "of type pd, dc_motor or custom"
    if cfg.field == "motor_strength":
        return None
    if actuator.law:
        return f"a servo of MuJoCo's; its gain is pd_{cfg.field}"
    if actuator.dynamics == "dcmotor":
        return "a plain servo; vary a <dcmotor> by motor_strength"
    if cfg.field == "kp":
        return None if actuator.kp else "a position servo" + "; its gain is kd" * (actuator.control == "velocity")
    return None if actuator.kp or actuator.control == "velocity" else "a position servo or a velocity servo"
