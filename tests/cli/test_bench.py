"""What the benchmark runs and reports. Nothing here depends on a timing."""

from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import mjfleet
from helpers import read_json, settings, task, wiggle
from mjfleet.bench.layers import time_layers
from mjfleet.bench.timing import Figure
from mjfleet.learn.nn.networks import host_weights
from mjfleet.learn.policy import weights_sha256
from mjfleet.training.driver import Driver


def test_raw_physics_goes_through_the_same_states(backend):
    env = mjfleet.make_env(task("cartpole"), 4, backend)
    env.reset()
    with env.sim.recording() as steps:
        states = [env.step(wiggle(env, step)) and env.sim.qpos.cpu().clone() for step in range(3)]
    for step, expected in zip(steps, states, strict=True):
        result = step()  # the pool returns its state, and Warp changes its own
        torch.testing.assert_close(
            env.sim.qpos.cpu() if result is None else torch.tensor(result[:, 1:3]).float(), expected
        )


def test_timing_the_layers_does_not_disturb_the_run():
    timed, calm = (Driver(task("go1_flat", "task.episode_length_s=0.2"), settings()) for _ in range(2))
    with timed.fleet, calm.fleet:
        timed.iterate()
        assert [len(times) for times in time_layers(timed, 2).values()] == [2] * 4
        for _ in range(3):
            calm.iterate()
    assert weights_sha256(host_weights(timed.learner.policy)) == weights_sha256(host_weights(calm.learner.policy))


def test_figures_pair_their_turns():
    figure = Figure.ratio("a / b", [2, 40, 6, 80, 10], [2, 20, 2, 20, 2])
    assert [figure.low, figure.median, figure.high] == np.percentile([1, 2, 3, 4, 5], [25, 50, 75]).tolist()


def test_bench_prints_a_table_and_writes_json(cli):
    small = ("fleet=inline", "fleet.num_envs=6", "algo.steps=2", "turns=2", "warm_up=1")
    code, output = cli("bench", "task=go1_rough", *small, "suites=[layers,primitives]", "out=new/bench.json")
    assert code == 0, output
    figures = {figure["name"]: figure for figure in read_json("new/bench.json")["figures"]}
    assert {"collection / raw physics", "4 x 4 height scan of 6 worlds, loop / batched"} < figures.keys()
    assert all(name in output and 0 < item["low"] <= item["median"] <= item["high"] for name, item in figures.items())


def test_bench_writes_one_table_to_send(cli):
    small = ("fleet=inline", "fleet.num_envs=4", "turns=2", "warm_up=1")
    code, output = cli("bench", "task=cartpole", "preset=gpu", *small, "out=bench.md")
    assert code == 0, output
    table, settings = Path("bench.md").read_text().split("\n\n")
    assert len(table.splitlines()) == 9 and "| whole training / raw physics | " in table
    about = yaml.safe_load(settings)
    assert "warp on" in about["setting"] and about["algo"]["steps"] == 16
    assert about["versions"]["torch"] == torch.__version__ and "cores of" in about["hardware"]


@pytest.mark.parametrize(
    ("override", "message"), [("suites=[layer]", "Did you mean 'layers'"), ("suites=[scale]", "cannot be inline")]
)
def test_bad_suite_is_refused(override, message, cli):
    code, output = cli("bench", "task=cartpole", "fleet=inline", override)
    assert code == 2 and message in output
