"""A chart's axes: round ticks, and where a value falls."""

import math
from dataclasses import dataclass

import numpy as np

GRID = 10_000  # whole units across a chart, which keep paths short and are far finer than a screen
_MARGIN = 0.04  # of the values' span, above and below
_LARGEST = 1e300  # so that a span cannot overflow
_SUFFIXES = ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"))


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    """With `logarithmic`, these and the ticks are exponents of ten."""
    ticks: list[float]
    logarithmic: bool = False

    @staticmethod
    def of_steps(last: float) -> "Axis":
        last = max(last, 1)
        spacing = max(1, _round_spacing(last / 4.5))
        return Axis(0, last, [n * spacing for n in range(int(last / spacing) + 1)])

    @staticmethod
    def of_values(values: np.ndarray, may_be_logarithmic: bool = False) -> "Axis":
        """It holds every finite value."""
        finite = values[np.isfinite(values)].clip(-_LARGEST, _LARGEST)
        low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
        logarithmic = may_be_logarithmic and 0 < 100 * low < high
        if logarithmic:
            low, high = math.log10(low), math.log10(high)
        elif max(-low, high) < 1 / _LARGEST:
            low, high = 0, 1
        elif high - low <= 1e-6 * abs(high):  # constant, to rounding
            low, high = low - abs(low) / 10, high + abs(high) / 10
        margin = _MARGIN * (high - low)
        low, high = low - margin, high + margin
        spacing = max(_round_spacing((high - low) / 6), logarithmic)
        ticks = [n * spacing for n in range(math.ceil(low / spacing), math.floor(high / spacing) + 1)]
        return Axis(low, high, ticks, logarithmic)

    def place(self, values: np.ndarray) -> np.ndarray:
        """From 0 at `low` to `GRID` at `high`."""
        values = values.clip(-_LARGEST, _LARGEST)
        scaled = np.log10(values) if self.logarithmic else values
        return np.rint((scaled - self.low) / (self.high - self.low) * GRID).astype(int)

    def labels(self) -> list[tuple[float, str]]:
        """Each tick's percentage of the way along, and its text."""
        return [
            (
                round(100 * (tick - self.low) / (self.high - self.low), 2),
                format_number(10.0**tick if self.logarithmic else tick, digits=8, suffix_from=1e3),
            )
            for tick in self.ticks
        ]


def format_number(value: float, digits: int = 4, suffix_from: float = 1e4) -> str:
    if math.isnan(value):
        return "none"
    for size, suffix in _SUFFIXES if suffix_from <= abs(value) < 1e15 else ():
        if abs(value) >= size:
            return f"{value / size:.{digits}g}{suffix}"
    return f"{value + 0.0:.{digits}g}".replace("e-0", "e-")


def _round_spacing(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10, 20) if factor * power >= least * (1 - 1e-9))
