"""Times several things side by side, so that a noisy machine slows them all alike."""

import statistics
import time
from collections.abc import Callable


def interleave(contenders: dict[str, Callable[[], object]], rounds: int = 15) -> dict[str, list[float]]:
    """Seconds of each call, in turns, after one turn of warm-up."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, run in contenders.items():
            started = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - started)
    return {name: times[1:] for name, times in seconds.items()}


def report(label: str, numerator: list[float], denominator: list[float]) -> None:
    """Print the median and quartiles of the ratios of times from the same turn."""
    low, middle, high = statistics.quantiles([a / b for a, b in zip(numerator, denominator, strict=True)])
    print(f"{label}: {middle:.2f} (quartiles {low:.2f} to {high:.2f})")
