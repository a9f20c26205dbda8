"""Each shipped task, trained with its defaults. Run these with `scripts/test -m slow`."""

from pathlib import Path

import numpy as np
import pytest

from helpers import read_json, read_metrics, run_command

pytestmark = pytest.mark.slow


def trained(*overrides):
    run_command("train", "logger=none", "run.dir=run", *overrides, timeout=3600).check_returncode()
    rows = read_metrics("run")
    return rows[-1] | {key: np.mean([row[key] for row in rows[-10:]]) for key in rows[-1] if "metrics/" in key}


@pytest.mark.parametrize(
    "override", ["seed=1", "seed=2", "seed=3", "backend=warp", "fleet=mixed", "fleet.learners=2", "fleet.overlap=true"]
)
def test_go1_flat(override):
    last = trained("task=go1_flat", override)
    assert last["env_steps"] <= 2e6
    assert last["metrics/lin_vel_error"] <= 0.15
    assert last["termination/fell"] <= 0.02


def test_lift():
    trained("task=lift")
    bar = ("eval.variants=trained", "eval.episodes=200", "eval.thresholds.success.min=0.8")
    result = run_command("eval", "checkpoint=run", *bar, "logger=none", "run.dir=out")
    assert result.returncode == 0 and len(read_json("out/eval.json")["cells"]) == 6, result.stdout


def evaluated(run, *overrides):
    run_command("eval", f"checkpoint={run}", *overrides, "logger=none", f"run.dir={run}_eval").check_returncode()
    return read_json(f"{run}_eval/eval.json")["cells"][0]


def test_go1_rough_climbs_and_falls_half_as_often_as_a_policy_from_the_plane():
    trained("task=go1_flat")
    Path("run").rename("flat")
    assert trained("task=go1_rough")["terrain/level"] > 4
    same = ("scene=go1_rough", "task.episode_length_s=10", "eval.episodes=360")
    rough, flat = (evaluated(run, *same)["terminations"].get("fell", 0) for run in ("run", "flat"))
    assert rough <= flat / 2


def test_panda_reach(robots, monkeypatch):
    monkeypatch.setenv("MENAGERIE_ROOT", str(robots))
    trained("task=panda_reach")
    assert evaluated("run", "eval.episodes=500")["measures"]["success"]["mean"] >= 0.9


def test_g1_flat(robots, monkeypatch):
    monkeypatch.setenv("MENAGERIE_ROOT", str(robots))
    # By iteration 20 episodes have begun to end, and the policy has learned next to nothing.
    assert trained("task=g1_flat")["episode/length"] >= 5 * read_metrics("run")[19]["episode/length"]
