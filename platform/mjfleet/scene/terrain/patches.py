"""The kinds of patch that generated terrain is made of. Each is level with the others at its edge."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mjfleet.errors import require


@dataclass(frozen=True)
class PatchCfg:
    """A column of the terrain. It is mildest in the first row, and hardest in the last."""

    type: Literal["noise", "slope", "stairs", "obstacles"]
    range: tuple[float, float]
    """From first row to last: the height in m of bumps, steps or blocks, or a slope's rise over its run.
    Slopes and stairs lead up to the middle or, with negative values, down to it."""
    width: float | None = None
    """m, of a bump, a step or a block. By default 0.3."""
    columns: int = 1

    def __post_init__(self) -> None:
        require(np.isfinite(self.range).all(), "range must be finite")
        require(self.width is None or self.type != "slope", "a slope has no width")
        require(self.columns >= 1 and (self.width is None or self.width > 0), "columns and width must be positive")

    @property
    def feature_width(self) -> float:
        return self.width or 0.3

    def heights(self, difficulty: float, axis: np.ndarray, platform: float, random: np.random.Generator) -> np.ndarray:
        """m, over `axis` by `axis`, which runs through the middle. A square of side `platform` there is flat."""
        size, half = float(np.interp(difficulty, (0, 1), self.range)), axis[-1]
        from_middle = np.maximum(np.abs(axis)[:, None], np.abs(axis))
        inward = half - np.maximum(from_middle, platform / 2)
        if self.type == "slope":
            return size * inward
        if self.type == "stairs":
            return size * np.ceil(np.round(inward / self.feature_width, 9))
        cells = np.round((axis + half) / self.feature_width, 9)
        draws = random.uniform(size=(int(cells[-1]) + 2,) * 2)
        if self.type == "noise":
            blend = np.maximum(0, 1 - np.abs(cells[:, None] - np.arange(len(draws))))  # linear, between the draws
            shape = blend @ draws @ blend.T - 0.5
        else:  # two cells in five hold a block, of half the height or more
            shape = np.where(draws > 0.6, np.interp(draws, (0.6, 1), (0.5, 1)), 0)[np.ix_(*[cells.astype(int)] * 2)]
        return size * shape * ((from_middle > platform / 2 + 1e-9) & (inward > 0))
