"""`preset=gpu`. The slow tests train each shipped task with it, on Warp's `cpu` device where there is no GPU."""

import math

import pytest
import torch

from helpers import ROOT, read_metrics, settings, task
from mjfleet import SacCfg
from mjfleet.cli.api import train_command
from mjfleet.training.driver import Driver

TASKS = sorted(file.stem for file in (ROOT / "conf/task").glob("*.yaml") if "\n  name: " in file.read_text())


def test_each_file_of_the_preset_is_for_a_shipped_task():
    assert {file.stem.removeprefix("gpu_") for file in (ROOT / "conf/preset/by_task").iterdir()} < set(TASKS)


@pytest.mark.parametrize(("name", "worlds", "steps"), [("go1_rough", 4096, 24), ("hand_rotate", 16384, 8)])
def test_the_preset_changes_the_sizes_and_leaves_the_task(name, worlds, steps):
    plain, preset = (train_command([f"task={name}", *more]) for more in ([], ["preset=gpu"]))
    assert (preset.backend.name, preset.fleet.num_envs, preset.algo.steps) == ("warp", worlds, steps)
    assert preset.algo.actor.hidden == (512, 256, 128) and preset.algo.gamma == plain.algo.gamma
    assert (preset.task, preset.scene) == (plain.task, plain.scene)


def test_other_choices_win_over_the_preset():
    cfg = train_command(["task=hand_rotate", "preset=gpu", "algo=sac", "backend=pool"])
    assert (cfg.algo, cfg.backend.name, cfg.fleet.num_envs) == (SacCfg(), "pool", 16384)
    assert train_command(["preset=gpu", "experiment=go1_distill", "algo.teacher=run"]).fleet.num_envs == 512


def test_an_update_may_use_tf32_and_nothing_else_does(monkeypatch):
    driver, seen, before = Driver(task("cartpole"), settings()), [], torch.backends.cuda.matmul.fp32_precision
    monkeypatch.setattr(
        driver.learner, "update", lambda *_: seen.append(torch.backends.cuda.matmul.fp32_precision) or {}
    )
    with driver.fleet:
        driver.iterate()
    assert seen == ["tf32"] and torch.backends.cuda.matmul.fp32_precision == before != "tf32"


@pytest.mark.slow
@pytest.mark.parametrize("name", TASKS)
def test_two_iterations(name, cli, robots, monkeypatch):
    monkeypatch.setenv("MENAGERIE_ROOT", str(robots))
    clip = [f"motion.file={robots.parent}/motions/g1_wave.csv"] * (name == "g1_track")
    few = [] if torch.cuda.is_available() else ["fleet.num_envs=32", "fleet=inline"]
    code, output = cli(
        "train", f"task={name}", "preset=gpu", *clip, *few, "train.iterations=2", "logger=none", "run.dir=run"
    )
    assert code == 0, output
    assert [math.isfinite(row["learn/value_loss"]) for row in read_metrics("run")] == [True, True]
