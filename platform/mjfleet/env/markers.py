"""What a viewer draws besides the model."""

from collections.abc import Sequence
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


@dataclass(frozen=True)
class Ghost:
    """An entity, drawn translucent in another pose."""

    entity: str
    qpos: np.ndarray
    """Of the whole scene: (nq,), or (steps, nq) for an episode."""

    def at(self, steps: int | slice) -> "Ghost":
        return Ghost(self.entity, self.qpos[steps])

    @staticmethod
    def stack(ghosts: "Sequence[Ghost | None]") -> "Ghost | None":
        shown = [ghost for ghost in ghosts if ghost]
        return Ghost(shown[0].entity, np.array([ghost.qpos for ghost in shown])) if shown else None
