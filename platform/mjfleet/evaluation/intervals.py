"""Estimates with their confidence intervals."""

import math
from typing import TypedDict

import numpy as np
from scipy import stats

_RESAMPLES = 2000


class Estimate(TypedDict):
    mean: float
    low: float
    high: float


def wilson(rate: float, trials: int, confidence: float) -> Estimate:
    """Wilson's score interval. Unlike SciPy's, it takes a rate that is a mean over several cells."""
    z2 = stats.norm.ppf(0.5 + confidence / 2) ** 2 / trials
    centre, half = rate + z2 / 2, math.sqrt(z2 * rate * (1 - rate) + z2**2 / 4)
    return Estimate(mean=rate, low=max(0.0, (centre - half) / (1 + z2)), high=min(1.0, (centre + half) / (1 + z2)))


def bootstrap(samples: np.ndarray, confidence: float) -> list[Estimate]:
    """Percentile bootstrap intervals of the mean of each row. Seeded, so the same data gives the same result."""
    means = low = high = samples.mean(axis=1)
    if samples.shape[1] > 1:
        options = {"n_resamples": _RESAMPLES, "confidence_level": confidence, "method": "percentile", "batch": 200}
        low, high = stats.bootstrap([samples], np.mean, axis=1, rng=0, **options).confidence_interval
    return [Estimate(mean=float(m), low=float(a), high=float(b)) for m, a, b in zip(means, low, high, strict=True)]
