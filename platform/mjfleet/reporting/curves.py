"""A logged value over a run: thinning it for drawing, and joining those of several seeds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Curve:
    steps: np.ndarray
    """Rising env steps."""
    values: np.ndarray
    """NaN where the logged value was not finite, which breaks the line."""

    def thinned(self, limit: int) -> "Curve":
        """About `limit` of its own points: the ends, and the lowest, the highest and a gap of each stretch."""
        kept = np.ones(len(self.values), dtype=bool)
        if len(self.values) > limit:
            size = -(-len(self.values) // (limit // 2))
            stretches = np.pad(self.values, (0, -len(self.values) % size), mode="edge").reshape(-1, size)
            missing = np.isnan(stretches)
            lowest = np.where(missing, np.inf, stretches).argmin(axis=1)
            highest = np.where(missing, -np.inf, stretches).argmax(axis=1)
            gap = np.where(missing.any(axis=1), missing.argmax(axis=1), lowest)
            chosen = np.stack([lowest, highest, gap]) + size * np.arange(len(stretches))
            kept[1:-1] = False
            kept[chosen.ravel()] = True
        return Curve(self.steps[kept], self.values[kept])

    def last(self) -> float:
        """The last finite value, or NaN."""
        finite = self.values[~np.isnan(self.values)]
        return float(finite[-1]) if len(finite) else np.nan


@dataclass(frozen=True)
class Band:
    """Several runs' curves. A mean over fewer runs would jump where one ends, so it needs them all."""

    mean: Curve
    low: Curve
    high: Curve
    alone: list[Curve]
    """Each run's own values, at the steps where another has none."""

    @staticmethod
    def of(curves: Sequence[Curve]) -> "Band":
        steps = np.unique(np.concatenate([curve.steps for curve in curves]))
        values = np.stack([np.interp(steps, curve.steps, curve.values, np.nan, np.nan) for curve in curves])
        incomplete = np.isnan(values).any(axis=0)
        # With a point more on each side, where the single lines meet the band.
        shown = np.convolve(incomplete, np.ones(3))[1:-1] > 0
        alone = [Curve(steps, np.where(shown, own, np.nan)) for own in values if not np.isnan(own[incomplete]).all()]
        mean, low, high = (Curve(steps, reduce(values, axis=0)) for reduce in (np.mean, np.min, np.max))
        return Band(mean, low, high, alone)
