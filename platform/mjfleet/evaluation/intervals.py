"""Confidence intervals of means over episodes. The last axis of every array is that of the episodes' seeds."""

from typing import NamedTuple, TypedDict

import numpy as np
from scipy import stats

_COIN_VARIANCE = 0.25  # the most that an outcome within [0, 1] can have


class Estimate(TypedDict):
    mean: float
    low: float
    high: float


class Interval(NamedTuple):
    """Any number of estimates, as arrays of one shape."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def estimate(self, scale: float = 1.0) -> Estimate:
        """The only one, as plain numbers."""
        return Estimate(mean=float(self.mean * scale), low=float(self.low * scale), high=float(self.high * scale))


def wilson(rate: np.ndarray | float, trials: int, confidence: float) -> Interval:
    """Wilson's score interval. Unlike SciPy's, it takes arrays, and rates that are no whole number of trials."""
    z2 = stats.norm.ppf(0.5 + confidence / 2) ** 2 / trials
    centre, half = rate + z2 / 2, np.sqrt(z2 * rate * (1 - rate) + z2**2 / 4)
    low, high = (centre - half) / (1 + z2), (centre + half) / (1 + z2)
    return Interval(np.asarray(rate), np.clip(low, 0, rate), np.clip(high, rate, 1))


def mean_interval(samples: np.ndarray, confidence: float) -> Interval:
    """Student's t interval, lengthened on the side of the samples' longer tail.

    A few falls among many good episodes skew the returns, and a plain t interval then ends too early on their side.
    The length added is the first Cornish-Fisher term of the t statistic. One sample gives no width.
    """
    count, mean = samples.shape[-1], samples.mean(axis=-1)
    if count == 1:
        return Interval(mean, mean, mean)
    deviations = samples - mean[..., None]
    second, third = (deviations**2).mean(axis=-1), (deviations**3).mean(axis=-1)
    t = stats.t.ppf(0.5 + confidence / 2, count - 1)
    half = t * np.sqrt(second / (count - 1))
    skew = third / np.where(second > 0, second, 1) * (2 * t**2 + 1) / (6 * count)
    return Interval(mean, mean - half + np.minimum(skew, 0), mean + half + np.maximum(skew, 0))


def bounded_interval(outcomes: np.ndarray, confidence: float, lowest: float = 0.0) -> Interval:
    """Of the mean of (..., cells, seeds) outcomes within [0, 1], or with `lowest=-1` of differences between such.

    The cells share their seeds, so a seed's mean over them is one sample. Where the seeds agree, their spread says
    nothing of a rare one that differs, so the interval takes in at least what `unseen_seeds` could do.
    """
    mean, low, high = mean_interval(outcomes.mean(axis=-2), confidence)
    share = unseen_seeds(outcomes, confidence)
    low, high = np.minimum(low, mean - share * (mean - lowest)), np.maximum(high, mean + share * (1 - mean))
    return Interval(mean, np.maximum(low, lowest), np.minimum(high, 1))


def success_interval(successes: np.ndarray, confidence: float) -> Interval:
    """Of (..., cells, seeds) zeros and ones. One cell has Wilson's interval, and so have cells that always agree."""
    general = bounded_interval(successes, confidence)
    binomial = wilson(general.mean, successes.shape[-1], confidence)
    agree = (successes == successes[..., :1, :]).all(axis=(-2, -1))
    return Interval(*np.where(agree, binomial, general))


def unseen_seeds(outcomes: np.ndarray, confidence: float) -> np.ndarray:
    """The share of all episodes that could have the opposite outcome, on seeds too rare to be in the sample.

    Wilson's bound for no event limits the share of such seeds. How many of the cells one of them turns is judged by
    how far the cells move together: the variance of their mean over their mean variance, which is 1 for copies of a
    cell, and 1 / cells for independent ones. One made-up seed that moves all cells as one keeps it near 1 for as
    long as the outcomes vary too little to tell.
    """
    count = outcomes.shape[-1]
    of_mean, of_cells = outcomes.mean(axis=-2).var(axis=-1), outcomes.var(axis=-1).mean(axis=-1)
    together = (count * of_mean + _COIN_VARIANCE) / (count * of_cells + _COIN_VARIANCE)
    return wilson(0.0, count, confidence).high * together
