"""One randomization term, bound to a scene."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mjfleet.env import random
from mjfleet.env.randomization.cfg import RandomizationTermCfg, Range
from mjfleet.errors import ConfigError, require
from mjfleet.scene.actuators.description import Actuator
from mjfleet.scene.names import find
from mjfleet.scene.scene import Scene
from mjfleet.scene.selection import SceneEntityCfg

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
        self.salts = random.salts(f"randomization.{name}", math.prod(self._shape), device)

    def draw(self, along: Tensor, bounds: Range, pinned: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """From uniforms for its `salts` to (worlds, selected elements or 1, selected axes or 1).

        `pinned` marks worlds held at either end.
        """
        cfg, (low, high) = self.cfg, bounds
        if cfg.distribution == "normal":
            along = 0.5 + random.to_normal(0.5 + (along - 0.5) * _WITHIN_3_SIGMA) / 6
        if pinned is not None:
            along = along.masked_fill(pinned[0][:, None], 0.0).masked_fill_(pinned[1][:, None], 1.0)
        if cfg.distribution == "log_uniform":
            drawn = low * torch.exp(along * math.log(high / low))
        elif cfg.parameter.whole:
            drawn = (low + along * (high - low + 1)).floor()
        else:
            drawn = low + along * (high - low)
        return drawn.clamp_(low, high).view(-1, *self._shape)

    def shaped(self, values: Tensor) -> Tensor:
        """(worlds, draws) or (worlds, 1) values, as `draw` would give them."""
        return values.expand(-1, len(self.salts)).reshape(-1, *self._shape)

    def selected(self, values: Tensor) -> Tensor:
        return values[self._index]

    def apply(self, values: Tensor, drawn: Tensor) -> None:
        values[self._index] = OPERATIONS[self.cfg.operation](values[self._index], drawn)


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
