import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from helpers import read_json
from mjfleet.cli.commands.train import main as train

QUICK = ("fleet=inline", "logger=none")
EVAL = (*QUICK, "eval.episodes=4", "eval.sweep.motor_strength=[1,3]", "run.dir=out")


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Runs 0 to 2 are randomized and 3 to 5 are not. Each has a checkpoint of iteration 1 and of iteration 2."""
    folder = tmp_path_factory.mktemp("sweep")
    short = ["fleet.num_envs=8", "task.episode_length_s=1", "train.iterations=2", "train.checkpoint_every=1"]
    for number in range(6):
        own = [f"randomization={'default' if number < 3 else 'none'}", f"seed={number % 3 + 1}"]
        train(["task=cartpole", *QUICK, *short, *own, f"run.dir={folder / str(number)}"])
    return folder


def test_sweep_is_compared_across_its_training_seeds(sweep, cli, browser):
    code, output = cli("eval", f"checkpoint={sweep}", *EVAL)
    summary = read_json("out/eval.json")
    rows = csv.DictReader(Path("out/episodes.csv").read_text().splitlines())
    randomized, plain = np.reshape([float(row["return"]) for row in rows], (2, 3, 2, 4)).mean(axis=-1)
    first, second = summary["configurations"]
    (comparison,) = summary["configuration_comparisons"]
    assert code == 0 and (first["checkpoints"], second["seeds"]) == (["0", "1", "2"], [1, 2, 3])
    iqm, plain_iqm = (stats.trim_mean(side, 0.25, axis=None) for side in (randomized, plain))
    assert first["iqm"]["return"]["mean"] == pytest.approx(iqm)
    assert comparison["iqm_difference"]["return"]["mean"] == pytest.approx(plain_iqm - iqm)
    assert comparison["mean_difference"]["return"]["mean"] == pytest.approx(plain.mean() - randomized.mean())
    wins = stats.mannwhitneyu(plain, randomized).statistic.mean() / 9
    assert comparison["probability_of_improvement"]["return"]["mean"] == pytest.approx(wins)
    assert "randomization.enabled=false against randomization.enabled=true, across training seeds" in output
    assert "With 3 training seeds" in output and "All ran under the task of 0" in output

    page = browser.new_page()
    page.goto(Path("out/report.html").absolute().as_uri())
    chances = page.locator("#configurations tr", has_text="probability of improvement").locator("td")
    assert chances.nth(2).text_content().startswith(f"{wins:.1%}")


def test_checkpoints_of_one_run_are_not_several_seeds(sweep, cli):
    early, late = sorted((sweep / "0/checkpoints").iterdir())
    assert cli("eval", f"checkpoint=[{early},{late},{sweep}/3]", *EVAL)[0] == 0
    assert read_json("out/eval.json")["configurations"] == []

    _, output = cli("eval", f"checkpoint=[{early},{late},{sweep}/1,{sweep}/3]", *EVAL, "run.dir=more")
    summary = read_json("more/eval.json")
    repeated, single = summary["configurations"]
    assert (repeated["seeds"], repeated["iterations"], repeated["left_out"]) == ([1, 2], [2, 2], [early.name])
    assert single["iqm"] is None and summary["configuration_comparisons"] == []
    assert "Left out for repeating a seed" in output and "has one training seed" in output
