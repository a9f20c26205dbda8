"""Each shipped task, trained with its defaults. Run these with `scripts/test -m slow`."""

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
