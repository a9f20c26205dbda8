"""Curricula. Each gets the last iteration's logged metrics and a setting's value, and returns the next."""

from collections.abc import Mapping

import numpy as np

from mjfleet.errors import require


def linear_schedule(metrics: Mapping[str, float], value: float, points: tuple[tuple[int, float], ...]) -> float:
    """Follows straight lines between [iteration, value] points."""
    iterations = [iteration for iteration, _ in points]
    require(points and iterations == sorted(iterations), "points must be in order of iteration")
    return float(np.interp(metrics["iteration"], iterations, [level for _, level in points]))


def advance_when(
    metrics: Mapping[str, float], value: float, metric: str, above: float, step: float, until: float
) -> float:
    """Moves by `step` toward `until` after each iteration in which `metric` is `above` a bar."""
    return value + float(np.clip(until - value, -abs(step), abs(step))) if metrics[metric] > above else value
