"""What a viewer draws besides the model."""

from dataclasses import dataclass

import numpy as np

Color = tuple[int, int, int]  # red, green and blue, from 0 to 255

COMMANDED: Color = (20, 170, 70)
ACTUAL: Color = (30, 110, 240)


@dataclass(frozen=True)
class Marker:
    """A ball at `pos`, or an arrow from there along `vector`. Both are in the world frame, m."""

    pos: np.ndarray
    vector: np.ndarray | None = None
    color: Color = COMMANDED
    size: float = 1.0
    """A factor on a ball's radius, which otherwise goes by the size of the scene."""
