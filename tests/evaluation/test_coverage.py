"""Every interval against a known truth, by simulation. `pytest -s` prints the figures that the docs give.

A case states the least coverage that a 95% interval must have, and the most mean width, as a multiple of the width
that knowing the estimate's true spread would allow.
"""

import numpy as np
import pytest
from scipy import stats

from mjfleet.evaluation.intervals import Interval, bounded_interval, mean_interval, success_interval
from mjfleet.evaluation.run_statistics import Bootstrap, interquartile_mean, overall_mean, probability_of_improvement

TRIALS = 4000
STUDIES = 400
GRID = np.array([0.001] * 8 + [0.1, 0.2, 0.3, 0.45, 0.7, 0.9, 0.9, 0.95, 0.95] + [0.999] * 8)
"""Success in a sweep that runs from hopeless cells to easy ones."""


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def judge(interval, truth, coverage, width):
    covered = np.mean((interval.low <= truth) & (truth <= interval.high))
    relative = np.mean(interval.high - interval.low) / (2 * 1.96 * interval.mean.std())
    print(f"coverage {covered:.1%}, width {relative:.2f}")
    assert covered >= coverage and relative <= width


def luck(rng, shape, correlation):
    """Standard normal (..., cells, seeds), of which a seed's cells share a part."""
    shared = rng.normal(size=(*shape[:-2], 1, shape[-1]))
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=shape)


def successes(draws, rates):
    return (draws < stats.norm.ppf(rates)[..., None]).astype(float)


@pytest.mark.parametrize("seeds", [20, 100])
def test_success_of_a_cell_at_every_rate(seeds):
    """Exact: every count, weighted by its binomial probability."""
    counts, rates = np.arange(seeds + 1), np.linspace(0.0005, 0.9995, 1000)[:, None]
    _, low, high = success_interval((np.arange(seeds) < counts[:, None, None]).astype(float), 0.95)
    coverage = (stats.binom.pmf(counts, seeds, rates) * ((low <= rates) & (rates <= high))).sum(axis=1)
    inner = coverage[np.abs(rates[:, 0] - 0.5) < 0.5 - 1 / seeds]
    print(f"mean {coverage.mean():.1%}, least {coverage.min():.1%}, least away from the ends {inner.min():.1%}")
    assert 0.945 < coverage.mean() < 0.96 and coverage.min() > 0.83 and inner.min() > 0.91


@pytest.mark.parametrize(
    ("rates", "correlation", "seeds", "coverage", "width"),
    [
        (GRID, 0.0, 20, 0.94, 1.25),
        (GRID, 0.6, 20, 0.94, 1.25),
        (GRID, 1.0, 20, 0.94, 1.25),
        (GRID, 0.6, 100, 0.94, 1.1),
        ([0.5] * 25, 0.0, 20, 0.94, 1.15),
        ([0.5] * 25, 1.0, 20, 0.94, 1.0),
        ([0.5] * 2, 0.0, 20, 0.94, 1.15),
        ([0.9] * 25, 0.5, 20, 0.93, 1.3),
        ([0.98] * 25, 0.5, 20, 0.94, 2.2),
        ([0.02] * 25, 0.9, 20, 0.94, 1.8),
        ([0.02] * 25, 0.0, 100, 0.94, 1.15),
        ([0.95] * 25, 1.0, 20, 0.91, 1.2),
        ([1.0] * 10 + [0.1] * 10, 1.0, 20, 0.94, 1.5),
    ],
)
def test_success_over_cells(rng, rates, correlation, seeds, coverage, width):
    outcomes = successes(luck(rng, (TRIALS, len(rates), seeds), correlation), rates)
    judge(success_interval(outcomes, 0.95), np.mean(rates), coverage, width)


@pytest.mark.parametrize(("rate", "seeds", "coverage"), [(0.99, 20, 0.94), (0.9, 20, 0.68), (0.9, 100, 0.92)])
def test_success_when_one_seed_in_twenty_fails_in_every_cell(rng, rate, seeds, coverage):
    outcomes = (rng.random((TRIALS, 25, seeds)) < rate) & (rng.random((TRIALS, 1, seeds)) < 0.95)
    judge(success_interval(outcomes.astype(float), 0.95), 0.95 * rate, coverage, 1.4)


@pytest.mark.parametrize("confidence", [0.8, 0.99])
def test_other_confidences(rng, confidence):
    _, low, high = success_interval(successes(luck(rng, (TRIALS, 25, 50), 0.6), GRID), confidence)
    assert np.mean((low <= GRID.mean()) & (GRID.mean() <= high)) == pytest.approx(confidence, abs=0.02)


def falls(rng, shape, rate):
    """The share of its full length that an episode lasts. Its mean is 1 - rate / 2."""
    return np.where(rng.random(shape) < rate, rng.random(shape), 1.0)


RETURNS = {
    "normal": (lambda rng, shape: rng.normal(3, 2, shape), 3),
    "exponential": (lambda rng, shape: rng.exponential(1, shape), 1),
    "lognormal": (lambda rng, shape: rng.lognormal(0, 1, shape), np.exp(0.5)),
    "30% fall": (lambda rng, shape: falls(rng, shape, 0.3) * rng.normal(150, 10, shape), 150 * 0.85),
    "5% fall": (lambda rng, shape: falls(rng, shape, 0.05) * rng.normal(150, 10, shape), 150 * 0.975),
}


@pytest.mark.parametrize(
    ("kind", "seeds", "coverage"),
    [
        ("normal", 5, 0.94),
        ("normal", 20, 0.94),
        ("exponential", 20, 0.93),
        ("lognormal", 20, 0.88),
        ("lognormal", 100, 0.93),
        ("30% fall", 20, 0.93),
        ("5% fall", 20, 0.84),
        ("5% fall", 100, 0.91),
    ],
)
def test_return_and_metrics(rng, kind, seeds, coverage):
    draw, truth = RETURNS[kind]
    judge(mean_interval(draw(rng, (TRIALS, seeds)), 0.95), truth, coverage, 1.25 if seeds > 5 else 1.5)


@pytest.mark.parametrize(("kind", "other"), [("normal", "normal"), ("5% fall", "30% fall"), ("5% fall", "5% fall")])
def test_difference_in_return(rng, kind, other):
    (draw, truth), (draw_other, other_truth) = RETURNS[kind], RETURNS[other]
    differences = draw(rng, (TRIALS, 20)) - draw_other(rng, (TRIALS, 20))
    judge(mean_interval(differences, 0.95), truth - other_truth, 0.93, 1.2)


@pytest.mark.parametrize(("rate", "cells", "width"), [(0.05, 1, 1.9), (0.3, 1, 1.3), (0.3, 25, 1.4)])
def test_length(rng, rate, cells, width):
    judge(bounded_interval(falls(rng, (TRIALS, cells, 20), rate), 0.95), 1 - rate / 2, 0.94, width)


@pytest.mark.parametrize(
    ("up", "down", "seeds", "width"),
    [
        (0.3, 0.1, 20, 1.15),
        (0.1, 0.0, 20, 1.5),
        (0.9, 0.0, 20, 1.6),
        (0.2, 0.2, 20, 1.15),
        (0.02, 0.0, 100, 1.6),  # backends, which seldom disagree
        (0.005, 0.005, 100, 2.0),
    ],
)
def test_difference_in_success_in_a_cell(rng, up, down, seeds, width):
    differences = rng.choice([1.0, -1.0, 0.0], (TRIALS, 1, seeds), p=[up, down, 1 - up - down])
    judge(bounded_interval(differences, 0.95, lowest=-1), up - down, 0.94, width)


@pytest.mark.parametrize("correlation", [0.0, 0.6, 1.0])
def test_difference_in_success_over_cells(rng, correlation):
    draws, weaker = luck(rng, (TRIALS, 25, 20), correlation), GRID**4
    others = 0.8 * draws + 0.6 * luck(rng, draws.shape, correlation)
    differences = successes(draws, GRID) - successes(others, weaker)
    judge(bounded_interval(differences, 0.95, lowest=-1), np.mean(GRID - weaker), 0.94, 1.55)


# Across training seeds. A run's skill shifts all of its cells, and all runs of a study meet the same episodes.

EASE = np.linspace(-1.5, 2.5, 6)
SKILLS = {
    "normal": lambda rng, shape: rng.normal(0, 0.5, shape),
    "alike": lambda rng, shape: np.zeros(shape),
    "a fifth fail": lambda rng, shape: rng.normal(0, 0.2, shape) - 3 * (rng.random(shape) < 0.2),
}


def studies(rng, skills, count, runs, measure, leads):
    """(studies, runs, cells, 20 episodes) scores, for each configuration's lead in skill."""
    shared = luck(rng, (count, 1, len(EASE), 20), 0.5)
    for lead in leads:
        level = lead + SKILLS[skills](rng, (count, runs, 1, 1)) + EASE[:, None]
        margin = level + 0.6 * shared + 0.8 * rng.normal(size=(count, runs, len(EASE), 20))
        yield (margin > 0).astype(float) if measure == "success" else margin


def population(rng, skills, measure, lead):
    """(runs, cells): the true scores of very many runs."""
    level = lead + SKILLS[skills](rng, (100_000, 1)) + EASE
    return stats.norm.cdf(level) if measure == "success" else level


def stacked(intervals):
    return Interval(*np.array(list(intervals)).T)


@pytest.mark.parametrize(
    ("skills", "runs", "measure", "statistic", "coverage", "widths"),
    [
        ("normal", 2, "return", interquartile_mean, 0.92, (5.5, 4.0)),
        ("normal", 3, "return", interquartile_mean, 0.93, (2.1, 1.8)),
        ("normal", 3, "success", interquartile_mean, 0.93, (2.1, 1.8)),
        ("normal", 3, "success", overall_mean, 0.93, (2.1, 1.8)),
        ("normal", 10, "success", interquartile_mean, 0.92, (1.3, 1.3)),
        ("alike", 3, "success", interquartile_mean, 0.92, (2.1, 2.1)),
        ("a fifth fail", 3, "success", interquartile_mean, 0.7, (2.1, 1.8)),
        ("a fifth fail", 3, "success", overall_mean, 0.67, (2.1, 1.8)),
        ("a fifth fail", 10, "success", interquartile_mean, 0.85, (1.3, 1.3)),
    ],
)
def test_configurations_and_their_difference(rng, skills, runs, measure, statistic, coverage, widths):
    truths = [statistic(population(rng, skills, measure, lead)) for lead in (0.5, 0.0)]
    ours, theirs = (
        [Bootstrap(scores, statistic, 0.95, measure == "success") for scores in side]
        for side in studies(rng, skills, STUDIES, runs, measure, (0.5, 0.0))
    )
    judge(stacked(item.interval() for item in ours), truths[0], coverage, widths[0])
    judge(stacked(map(Bootstrap.less, ours, theirs)), truths[0] - truths[1], coverage, widths[1])


@pytest.mark.parametrize(
    ("skills", "runs", "lead", "width"),
    [("normal", 3, 0.0, 1.0), ("normal", 3, 1.0, 1.4), ("normal", 10, 0.5, 1.3), ("a fifth fail", 3, 0.5, 1.1)],
)
def test_probability_of_improvement(rng, skills, runs, lead, width):
    ours, theirs = (side.mean(axis=-1) for side in studies(rng, skills, 10_000, 1, "return", (lead, 0.0)))
    pairs = zip(*studies(rng, skills, STUDIES, runs, "return", (lead, 0.0)), strict=True)
    judge(stacked(probability_of_improvement(*pair, 0.95) for pair in pairs), np.mean(ours > theirs), 0.94, width)
