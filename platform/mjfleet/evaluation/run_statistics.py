"""Statistics over training runs, after Agarwal et al. 2021, "Deep RL at the Edge of the Statistical Precipice".

Scores are (runs, cells, episodes), and a run's score in a cell is its mean there. Their stratified bootstrap draws
runs anew for each task, since each task has runs of its own. Here one run gives the scores of all cells, so runs
are drawn whole, and the strata are the configurations. Episodes are drawn too, the same for all runs, as they ran.

The percentiles of a bootstrap over three runs cannot reach beyond the best and the worst of them, which hold the
truth three times in four. So the bootstrap gives the standard error only, and Student's t gives the interval.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

from mjfleet.evaluation.intervals import Interval, unseen_seeds, wilson

Statistic = Callable[[np.ndarray], np.ndarray]
"""From (..., runs, cells) to (...)."""

_RESAMPLES = 1000
_BLOCK = 100  # resamples that are in memory at once


def interquartile_mean(scores: np.ndarray) -> np.ndarray:
    """The mean of the middle half of all runs' scores in all cells."""
    ordered = np.sort(scores.reshape(*scores.shape[:-2], -1), axis=-1)
    count = ordered.shape[-1]
    middle = ordered[..., count // 4 : count - count // 4].mean(axis=-1)
    return np.where(np.isnan(ordered[..., -1]), np.nan, middle)  # NaN sorts last, and would be cut off unnoticed


def overall_mean(scores: np.ndarray) -> np.ndarray:
    return scores.mean(axis=(-2, -1))


class Bootstrap:
    """A statistic of one configuration, of two runs or more. Seeded, so the same data gives the same result.

    `bounded` says that the scores lie within [0, 1].
    """

    def __init__(self, scores: np.ndarray, statistic: Statistic, confidence: float, bounded: bool) -> None:
        self.runs, _, self.episodes = scores.shape
        self.confidence, self.bounded = confidence, bounded
        table = scores.mean(axis=-1)
        self.value = statistic(table)
        drawn_runs = np.random.default_rng(0).integers(self.runs, size=(_RESAMPLES, self.runs))
        over_runs = np.concatenate([statistic(table[block]) for block in _blocks(drawn_runs)])
        self.run_variance = over_runs.var() * self.runs / (self.runs - 1)
        even = np.full(self.episodes, 1 / self.episodes)
        weights = np.random.default_rng(1).multinomial(self.episodes, even, size=_RESAMPLES) / self.episodes
        self.over_episodes = np.concatenate([statistic(np.inner(block, scores)) for block in _blocks(weights)])
        """Its value in each resample of the episodes. These are the same for all configurations."""
        self.unseen = unseen_seeds(scores.reshape(-1, self.episodes), confidence) if bounded else 0.0

    def interval(self) -> Interval:
        return self._around(self.value, self.over_episodes, [self], lowest=0)

    def less(self, baseline: "Bootstrap") -> Interval:
        """The difference. The two have runs of their own, and share their episodes."""
        over_episodes = self.over_episodes - baseline.over_episodes
        return self._around(self.value - baseline.value, over_episodes, [self, baseline], lowest=-1)

    def _around(
        self, value: np.ndarray, over_episodes: np.ndarray, sides: Sequence["Bootstrap"], lowest: float
    ) -> Interval:
        of_runs = _welch_half_width([(side.run_variance, side.runs - 1) for side in sides], self.confidence)
        # The episodes get a t of their own, or their many degrees of freedom would hide how few the runs are.
        freedom = max(1, self.episodes - 1)
        of_episodes = _welch_half_width([(over_episodes.var() * self.episodes / freedom, freedom)], self.confidence)
        half = np.hypot(of_runs, of_episodes)
        if not self.bounded:
            return Interval(value, value - half, value + half)
        unseen = max(side.unseen for side in sides)
        down, up = max(half, unseen * (value - lowest)), max(half, unseen * (1 - value))
        return Interval(value, np.maximum(value - down, lowest), np.minimum(value + up, 1))


def probability_of_improvement(scores: np.ndarray, baseline: np.ndarray, confidence: float) -> Interval:
    """That a run scores higher than a run of the baseline, in a cell taken at random. A tie counts half.

    Its variance is at most that of a rate over as many trials as the smaller side has runs, however the cells hang
    together. That bound gives the interval. A bootstrap would give [1, 1] whenever three runs all beat three others,
    and one side or the other does that by luck once in ten.
    """
    wins = (1 + np.sign(scores.mean(axis=-1)[:, None] - baseline.mean(axis=-1))) / 2
    return wilson(wins.mean(), min(len(scores), len(baseline)), confidence)


def _welch_half_width(parts: Sequence[tuple[float, int]], confidence: float) -> float:
    """For a sum of independent errors, each given by its estimated variance and its degrees of freedom."""
    total = sum(variance for variance, _ in parts)
    if total == 0:
        return 0.0
    freedom = 1 / sum((variance / total) ** 2 / own for variance, own in parts)
    return stats.t.ppf(0.5 + confidence / 2, freedom) * np.sqrt(total)


def _blocks(resamples: np.ndarray) -> list[np.ndarray]:
    return np.split(resamples, _RESAMPLES // _BLOCK)
