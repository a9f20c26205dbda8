import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from helpers import read_json, settings, task
from mjfleet import BackendCfg, FleetCfg, RandomizationTermCfg, RangesCfg, TerminationTermCfg
from mjfleet.evaluation.cfg import EvalCfg, ThresholdCfg
from mjfleet.evaluation.evaluate import evaluate, evaluation_workers
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.report.verdict import verdict
from mjfleet.evaluation.subjects import Subject
from mjfleet.fleet.planning.machine import Capacity
from mjfleet.training.driver import Driver

OFF = RangesCfg(enabled=False)


def cartpole(**terms):
    return task("cartpole", episode_length_s=0.08, randomization=terms, metrics={})


def evaluated(cfg, trained_on, **options):
    drivers = [Driver(item, settings()) for item in trained_on]
    subjects = [Subject(str(n), driver.checkpoint(None), driver.policy()) for n, driver in enumerate(drivers)]
    matrix = Matrix(cfg, subjects, EvalCfg(**options), [BackendCfg(device="cpu")], seed=3)
    with evaluation_workers(matrix, FleetCfg(inline=True), Capacity(1)) as workers:
        return evaluate(matrix, workers)


def inside(results):
    return np.array([results.episode(row)["inside_training"] for row in range(len(results.causes))])


def test_each_checkpoint_is_judged_by_its_own_ranges():
    wide, narrow = (cartpole(load=RandomizationTermCfg("payload", (0.0, top), names="cart")) for top in (2.0, 0.5))
    results = evaluated(wide, [wide, narrow, replace(wide, ranges=OFF)], episodes=24)
    light = results.table["param/load"][:24] <= 0.5
    assert 0 < light.sum() < 24 and inside(results).tolist() == [True] * 24 + light.tolist() + [False] * 24
    outside = results.summary["checkpoints"][1]["outside_training"]
    assert outside["episodes"] == outside["reasons"]["load"] == np.sum(~light)


def test_one_element_outside_is_enough():
    """The two bodies' mean draw is inside three times in four, but both draws are only one time in four."""
    wide, narrow = (
        cartpole(load=RandomizationTermCfg("payload", ends, names="cart|pole")) for ends in [(0.0, 0.4), (0.1, 0.3)]
    )
    results = evaluated(wide, [narrow], episodes=200)
    mean_inside = np.abs(results.table["param/load"] - 0.2) <= 0.1
    assert mean_inside[inside(results)].all() and inside(results).mean() == pytest.approx(0.25, abs=0.09)


def test_term_that_is_off_has_the_models_own_value():
    gravity = RandomizationTermCfg("gravity", (-9.0, -8.0))
    load = RandomizationTermCfg("payload", (0.0, 1.0), names="cart")
    randomized = cartpole(gravity=gravity, load=load)
    plain = replace(randomized, ranges=OFF)
    pinned = evaluated(plain, [plain, randomized], episodes=1, sweep={"gravity": (-9.81, -8.5)})
    assert inside(pinned).tolist() == [True, False, False, True]
    assert evaluated(plain, [randomized], episodes=1).episode(0)["outside_by"] == "gravity"


def test_failures_inside_come_first_and_thresholds_hold_outside_too():
    cfg = cartpole(load=RandomizationTermCfg("payload", (0.0, 1.0), names="cart"))
    cfg = replace(cfg, terminations={"odd": TerminationTermCfg(lambda env: env.clock.world_ids % 2 == 1)})
    options = {"sweep": {"load": (5.0, 1.0)}, "thresholds": {"success": ThresholdCfg(min=0.9)}}
    summary = evaluated(cfg, [cfg], episodes=4, **options).summary
    worst = [(episode["success"], episode["sweep/load"]) for episode in summary["worst"]]
    assert worst[:4] == [(False, 1.0)] * 2 + [(False, 5.0)] * 2
    assert summary["passed"] is False and [item["training"] for item in summary["failures"]] == ["outside", "inside"]
    expected = "it fails 2 of 4. Outside them (load), where failing is expected, it fails 2 of 4."
    assert verdict(summary)[0].endswith(expected)


def test_variants_are_judged_by_what_the_checkpoint_trained_on(runs, cli):
    quick = (f"checkpoint={runs}/lift", "fleet=inline", "logger=none", "eval.episodes=1")
    assert cli("eval", *quick, "run.dir=held")[0] == 0
    rows = csv.DictReader(Path("held/episodes.csv").read_text().splitlines())
    assert [(row["inside_training"], row["outside_by"]) for row in rows] == [("1", ""), ("0", "untrained variant")]
    assert cli("eval", *quick, "scene.entities.object.held_out=[]", "run.dir=freed")[0] == 0
    cells = read_json("freed/eval.json")["cells"]
    assert [(cell["held_out"], cell["outside_training"]["episodes"]) for cell in cells] == [(False, 0), (False, 1)]
