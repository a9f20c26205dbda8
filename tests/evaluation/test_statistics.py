import numpy as np
import pytest
from scipy import stats

from helpers import settings, task
from mjfleet import BackendCfg, FleetCfg, TerminationTermCfg
from mjfleet.evaluation.cfg import EvalCfg
from mjfleet.evaluation.evaluate import evaluate, evaluation_workers
from mjfleet.evaluation.intervals import bounded_interval, mean_interval, success_interval
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.run_statistics import Bootstrap, interquartile_mean, overall_mean, probability_of_improvement
from mjfleet.evaluation.subjects import Subject
from mjfleet.fleet.planning.machine import Capacity
from mjfleet.training.driver import Driver


@pytest.mark.parametrize(("successes", "trials"), [(0, 10), (10, 10), (7, 20), (199, 200), (1, 1)])
@pytest.mark.parametrize("confidence", [0.8, 0.95])
@pytest.mark.parametrize("copies", [1, 25])
def test_success_of_a_cell_and_of_its_copies_has_scipys_wilson_interval(successes, trials, confidence, copies):
    expected = stats.binomtest(successes, trials).proportion_ci(confidence, method="wilson")
    ours = success_interval(np.tile(np.arange(trials) < successes, (copies, 1)).astype(float), confidence)
    assert (ours.low, ours.high) == pytest.approx(expected, abs=1e-12)


def test_success_over_a_sweep_is_as_narrow_as_the_t_interval_of_its_seeds():
    cells_passed = np.array([9, 9, 10, 11, 11, 12, 13, 13, 14, 14, 14, 14, 15, 15, 16, 17, 17, 18, 19, 19])
    ours = success_interval((np.arange(25)[:, None] < cells_passed).astype(float), 0.95)
    expected = stats.ttest_1samp(cells_passed / 25, 0).confidence_interval()
    assert ours.mean == pytest.approx(0.56) and (ours.low, ours.high) == pytest.approx(expected, abs=0.005)


def test_agreement_of_all_seeds_is_no_certainty():
    unseen = stats.binomtest(0, 20).proportion_ci(method="wilson").high
    assert bounded_interval(np.zeros((1, 20)), 0.95, lowest=-1) == pytest.approx((0, -unseen, unseen))
    split = np.repeat([[1.0], [1.0], [1.0], [0.0]], 20, axis=1)
    assert success_interval(split, 0.95) == pytest.approx((0.75, 0.75 - 0.75 * unseen, 0.75 + 0.25 * unseen))


def test_mean_of_symmetric_samples_has_scipys_t_interval():
    samples = np.array([1.0, 2.5, 3.0, 3.5, 5.0])
    assert mean_interval(samples, 0.9)[1:] == pytest.approx(stats.ttest_1samp(samples, 0).confidence_interval(0.9))
    assert mean_interval(np.array([2.0]), 0.9).estimate() == {"mean": 2, "low": 2, "high": 2}


def test_statistics_over_runs_agree_with_scipy():
    ours, theirs = np.random.default_rng(0).integers(4, size=(2, 5, 7, 2)).astype(float)
    table, other = ours.mean(axis=-1), theirs.mean(axis=-1)
    assert interquartile_mean(table) == pytest.approx(stats.trim_mean(table, 0.25, axis=None))
    expected = stats.mannwhitneyu(table, other).statistic.mean() / 25
    assert probability_of_improvement(ours, theirs, 0.95).mean == pytest.approx(expected)
    table[0, 0] = np.nan
    assert np.isnan(interquartile_mean(table))


@pytest.mark.parametrize("cells", [1, 25])
def test_more_cells_of_the_same_runs_add_no_certainty(cells):
    ours, theirs = np.array([5.0, 6.0, 9.0]), np.array([1.0, 3.0, 4.0])
    scores = [np.tile(side[:, None, None], (1, cells, 4)) for side in (ours, theirs)]
    first, second = (Bootstrap(side, overall_mean, 0.95, bounded=False) for side in scores)
    expected = stats.ttest_ind(ours, theirs, equal_var=False).confidence_interval()
    assert first.less(second)[1:] == pytest.approx(expected, abs=0.2)
    clean_sweep = probability_of_improvement(*scores, 0.95)
    assert clean_sweep.mean == 1 and clean_sweep.low < 0.5


def evaluated(cfg, eval_cfg, seeds=(1,)):
    drivers = {seed: Driver(cfg, settings(seed=seed)) for seed in seeds}
    subjects = [Subject(str(seed), drivers[seed].checkpoint(None), drivers[seed].policy()) for seed in seeds]
    matrix = Matrix(cfg, subjects, eval_cfg, [BackendCfg(device="cpu")], seed=0)
    with evaluation_workers(matrix, FleetCfg(inline=True), Capacity(1)) as workers:
        return evaluate(matrix, workers)


def test_short_episodes_are_not_over_counted():
    """Every other world fails at once, again and again. The first 20 episodes to end would all be failures."""
    fails = {"early": TerminationTermCfg(lambda env: env.clock.world_ids % 2 == 0)}
    results = evaluated(
        task("cartpole", terminations=fails, metrics={}, episode_length_s=1.0), EvalCfg(episodes=20, batch=7)
    )
    (cell,) = results.summary["cells"]
    assert results.table["length"].tolist() == [1, 25] * 10
    assert cell["measures"]["success"]["mean"] == 0.5 and cell["terminations"] == {"early": 10, "time_out": 10}


def test_cells_share_their_seeds_so_that_differences_are_paired():
    sweep = {"motor_strength": (0.5, 3.0)}
    results = evaluated(task("cartpole", episode_length_s=1.0), EvalCfg(episodes=60, sweep=sweep), seeds=(1, 2))
    drawn, pinned, returns = (
        results.table[name].reshape(2, 2, 60) for name in ("param/density", "param/motor_strength", "return")
    )
    assert (drawn == drawn[0, 0]).all() and len(set(drawn[0, 0])) == 60
    assert (pinned[:, 0] == 0.5).all() and (pinned[:, 1] == 3.0).all()
    ours = results.summary["comparisons"][0]["difference"]["return"]
    expected = stats.ttest_rel(returns[1].mean(0), returns[0].mean(0)).confidence_interval()
    assert (ours["low"], ours["high"]) == pytest.approx(expected, abs=0.1 * (expected.high - expected.low))
    alone = results.summary["checkpoints"][0]["measures"]["return"]
    assert ours["high"] - ours["low"] < (alone["high"] - alone["low"]) / 5
