"""Running statistics of observations."""

from typing import Any

import torch
from torch import Tensor, nn

_MIN_STD = 0.01  # added to each deviation, so that a constant input is not blown up into noise


class Normalizer(nn.Module):
    """Only the learner updates it. Shards get it with the weights, so all of them use the same statistics."""

    count: Tensor
    """One number or, once inputs were added to a trained network, one for each input."""
    mean: Tensor
    var: Tensor

    def __init__(self, size: int, device: torch.device) -> None:
        super().__init__()
        self.register_buffer("count", torch.zeros((), dtype=torch.float64, device=device))
        self.register_buffer("mean", torch.zeros(size, device=device))
        self.register_buffer("var", torch.ones(size, device=device))

    @property
    def divisor(self) -> Tensor:
        return self.divisor_of(self.var)

    @staticmethod
    def divisor_of(var: Tensor) -> Tensor:
        return var.sqrt() + _MIN_STD

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.divisor

    def update(self, count: Tensor, mean: Tensor, var: Tensor) -> None:
        """Merge in a batch's moments, by the parallel formula of Chan, Golub and LeVeque."""
        self.count += count
        share, shift = (count / self.count.clamp(min=1)).float(), mean - self.mean
        self.var += share * (var - self.var) + share * (1 - share) * shift.square()
        self.mean += share * shift

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if (count := state_dict.get(f"{prefix}count")) is not None and count.shape != self.count.shape:
            self.count = self.count.new_zeros(count.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
