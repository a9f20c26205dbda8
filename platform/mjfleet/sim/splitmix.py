"""SplitMix64 (Steele, Lea and Flood 2014) in int64 tensor arithmetic, which wraps around alike on every device."""

import torch
from torch import Tensor

GAMMA = 0x9E3779B97F4A7C15 - 2**64
ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))
"""A shift and a multiplier each."""
LAST_SHIFT = 31
MIDDLE = 0.5 + 2**-24

_MIDDLE = torch.tensor(MIDDLE, dtype=torch.float32, device="cpu")  # a scalar, which every device takes


class SplitMix:
    """A backend may put kernels of its own in these methods' place, which must give the same bits."""

    def hashed(self, x: Tensor) -> Tensor:
        x = _mix(x)
        return x ^ _shift(x, LAST_SHIFT)

    def uniform(self, keys: Tensor, salts: Tensor) -> Tensor:
        """(keys, salts) float32 values, never exactly 0 or 1. The last shift improves only bits that these drop."""
        top_bits = _mix(keys[:, None] + salts) >> 41  # 23 of them, as a signed number
        return torch.add(_MIDDLE, top_bits, alpha=2**-23)


def _mix(x: Tensor) -> Tensor:
    for shift, multiplier in ROUNDS:
        x = _shift(x, shift).bitwise_xor_(x).mul_(multiplier)
    return x


def _shift(x: Tensor, bits: int) -> Tensor:
    """A logical right shift; torch's copies the sign bit."""
    return (x >> bits).bitwise_and_(2 ** (64 - bits) - 1)
