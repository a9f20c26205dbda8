"""One randomization term, bound to a scene."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mjfleet.env import random
from mjfleet.env.randomization.cfg import RandomizationTermCfg, Range
from mjfleet.errors import require
from mjfleet.scene.scene import Scene
from mjfleet.scene.selection import SceneEntityCfg
from mjfleet.sim.fields import plain_motors, position_servos

_WITHIN_3_SIGMA = math.erf(3 / math.sqrt(2))
_OPERATIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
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

    def selected(self, values: Tensor) -> Tensor:
        return values[self._index]

    def apply(self, values: Tensor, drawn: Tensor) -> None:
        values[self._index] = _OPERATIONS[self.cfg.operation](values[self._index], drawn)


def _elements(cfg: RandomizationTermCfg, scene: Scene) -> np.ndarray:
    """The model ids of what a term selects; for joints, those of their dofs."""
    kind, model = cfg.parameter.element, scene.model
    if kind in ("world", "mesh"):
        return np.zeros(1, dtype=int)
    selection = scene.select(SceneEntityCfg(cfg.entity, **{f"{kind}_names": cfg.names}))  # type: ignore[arg-type]
    ids = selection.model_ids[kind]
    if kind == "actuator":
        servos, explicit = position_servos(model), scene.motors.explicit
        fitting, what = {
            "kp": (servos, "a position servo"),
            "kd": (servos, "a position servo"),
            "motor_strength": (servos | plain_motors(model), "a position servo or a motor"),
        }.get(cfg.field, (explicit, "of type pd or dc_motor"))
        for actuator, name in zip(ids, selection.names[kind], strict=True):
            hint = f"; its gain is pd_{cfg.field}" if explicit[actuator] else ""
            require(fitting[actuator], f"{cfg.field} cannot apply to {name!r}, which is not {what}{hint}")
    return model.jnt_dofadr[ids].astype(int) if kind == "joint" else ids
