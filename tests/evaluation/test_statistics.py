import numpy as np
import pytest
from scipy import stats

from helpers import settings, task
from mjfleet import BackendCfg, FleetCfg, TerminationTermCfg
from mjfleet.evaluation.cfg import EvalCfg
from mjfleet.evaluation.evaluate import evaluate, evaluation_workers
from mjfleet.evaluation.intervals import bootstrap, wilson
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.subjects import Subject
from mjfleet.fleet.machine import Capacity
from mjfleet.training.driver import Driver


@pytest.mark.parametrize(("successes", "trials"), [(0, 10), (10, 10), (7, 20), (199, 200), (1, 1)])
@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_wilson_agrees_with_scipy(successes, trials, confidence):
    expected = stats.binomtest(successes, trials).proportion_ci(confidence, method="wilson")
    ours = wilson(successes / trials, trials, confidence)
    assert (ours["low"], ours["high"]) == pytest.approx(expected, abs=1e-12)


def test_bootstrap_agrees_with_scipys_t_interval_and_covers_the_truth():
    samples = np.random.default_rng(0).normal(3.0, 2.0, (200, 300))
    estimates = bootstrap(samples, 0.9)
    for row, ours in zip(samples[:10], estimates, strict=False):
        expected = stats.t.interval(0.9, len(row) - 1, row.mean(), stats.sem(row))
        assert (ours["low"], ours["high"]) == pytest.approx(expected, abs=0.15 * stats.sem(row))
    assert 0.84 < np.mean([item["low"] <= 3.0 <= item["high"] for item in estimates]) < 0.96
    assert bootstrap(np.array([[2.0]]), 0.9) == [{"mean": 2, "low": 2, "high": 2}]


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
