"""How a row of numbers changes when left and right are swapped."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mjfleet.errors import require


class Mirror:
    """Column i of the image is `signs[i] * x[order[i]] + shift[i]`. Without `order`, each column keeps its place."""

    def __init__(self, signs: Any, order: Any = None, shift: Any = None) -> None:
        self.signs = _tensor(signs, torch.float32)
        self.order = _tensor(range(len(self)) if order is None else order, torch.long)
        self.shift = _tensor([0.0] * len(self) if shift is None else shift, torch.float32)
        require(
            sorted(self.order.tolist()) == list(range(len(self))), f"order must hold 0 to {len(self) - 1}, each once"
        )
        require(self.shift.shape == self.signs.shape, "shift must be as long as signs")

    def __len__(self) -> int:
        return len(self.signs)

    def __call__(self, rows: Tensor) -> Tensor:
        signs, order, shift = (part.to(rows.device) for part in (self.signs, self.order, self.shift))
        return signs * rows[..., order] + shift

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mirror) or not torch.equal(self.order, other.order):
            return False
        return torch.allclose(self.signs, other.signs) and torch.allclose(self.shift, other.shift, atol=1e-4)

    @staticmethod
    def unchanged(size: int) -> "Mirror":
        return Mirror([1.0] * size)

    @staticmethod
    def join(parts: Sequence["Mirror"]) -> "Mirror":
        """That of several rows, side by side."""
        signs, order, shift = list[float](), list[int](), list[float]()
        for part in parts:
            order += (part.order + len(signs)).tolist()
            signs += part.signs.tolist()
            shift += part.shift.tolist()
        return Mirror(signs, order, shift)

    def each(self, inner: "Mirror") -> "Mirror":
        """Where each of these columns is several, such as the x, y and z of a foot, which change as `inner` says."""
        order = self.order[:, None] * len(inner) + inner.order
        return Mirror(torch.outer(self.signs, inner.signs).flatten(), order.flatten(), inner.shift.repeat(len(self)))

    def negated(self) -> "Mirror":
        return Mirror(-self.signs, self.order)

    def in_units(self, offset: Any = 0.0, scale: Any = 1.0) -> "Mirror":
        """That of z, if this is the mirror of `offset + scale * z`."""
        offset, scale = (_tensor(value, torch.float32).expand(len(self)) for value in (offset, scale))
        scale = scale.where(scale != 0, 1.0)
        return Mirror(self.signs * scale[self.order] / scale, self.order, (self(offset) - offset) / scale)

    def undoes_itself(self) -> bool:
        twice = Mirror(self.signs * self.signs[self.order], self.order[self.order], self(self.shift))
        return twice == self.unchanged(len(self))


@dataclass(frozen=True)
class MirrorCfg:
    """A `Mirror` in a config."""

    signs: tuple[float, ...]
    order: tuple[int, ...] | None = None
    shift: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        self.build()

    def build(self) -> Mirror:
        return Mirror(self.signs, self.order, self.shift)


@dataclass(frozen=True)
class Mirrors:
    """Those of a task's observation groups, and of its actions."""

    observations: dict[str, Mirror]
    actions: Mirror


def _tensor(values: Any, dtype: torch.dtype) -> Tensor:
    return torch.as_tensor(values, dtype=dtype, device="cpu")
