"""Times several things side by side, so that a noisy machine slows them all alike."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

Seconds = dict[str, list[float]]
"""For each contender, its time in each turn."""


@dataclass(frozen=True)
class Figure:
    """A median over the turns, with the quartiles."""

    name: str
    unit: str
    median: float
    low: float
    high: float

    @staticmethod
    def of(name: str, unit: str, values: Sequence[float]) -> "Figure":
        low, median, high = statistics.quantiles(values, method="inclusive") if len(values) > 1 else [values[0]] * 3
        return Figure(name, unit, median, low, high)

    @staticmethod
    def ratio(name: str, above: Sequence[float], below: Sequence[float]) -> "Figure":
        """Each value is divided by that of the same turn."""
        return Figure.of(name, "ratio", [a / b for a, b in zip(above, below, strict=True)])

    def __str__(self) -> str:
        return f"{self.name}: {self.median:.2f} (quartiles {self.low:.2f} to {self.high:.2f})"


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def interleave(contenders: Mapping[str, Callable[[], object]], turns: int = 15) -> Seconds:
    """After one turn of warm-up."""
    rows = [{name: timed(work) for name, work in contenders.items()} for _ in range(turns + 1)][1:]
    return {name: [row[name] for row in rows] for name in contenders}
