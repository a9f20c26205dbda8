"""Compiled terms give what plain ones do. Only the slow tests generate code, which takes a minute for each task."""

from dataclasses import replace
from functools import partial

import pytest
import torch

from helpers import read_metrics, settings, task, wiggle
from mjfleet import Memory, NetworkCfg, RewardTermCfg, Spaces, TrainCfg, make_env, train
from mjfleet.env import compilation
from mjfleet.learn.policy import gaussian_policy
from mjfleet.training.driver import Driver

slow = partial(pytest.param, marks=pytest.mark.slow)


class Counter:
    """It has state, which compiling must neither advance nor lose."""

    def __init__(self, env, memory: Memory):
        self.calls, self.steps = memory.zeros("calls", keep=True), memory.zeros("steps", dtype=torch.long)

    def __call__(self):
        self.calls += 1
        self.steps += 1
        return self.calls + self.steps


def branching(env):
    return env.sim.qvel[:, 0] * (2.0 if env.sim.qpos[0, 0] > 0 else 3.0)


def with_own_terms(name):
    cfg = task(name, "task.episode_length_s=0.16")
    own = {"counter": RewardTermCfg(Counter), "branching": RewardTermCfg(branching)}
    return replace(cfg, rewards=own | cfg.rewards)


@pytest.fixture
def graphs(monkeypatch):
    """Traced and run, but with no code generated."""
    found = []
    monkeypatch.setattr(
        compilation, "compiler", partial(torch.compile, backend=lambda graph, _: found.append(graph) or graph)
    )
    return found


def assert_same_steps(cfg, backend):
    plain, fused = (make_env(cfg, 4, backend) for _ in range(2))
    fused.compile()
    with torch.inference_mode():
        plain.reset(), fused.reset()
        for step in range(10):
            expected, found = (env.step(wiggle(env, step)) for env in (plain, fused))
            for name in ("observations", "reward_terms", "metrics", "terminated", "truncated"):
                torch.testing.assert_close(getattr(found, name), getattr(expected, name), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["lift", *map(slow, ["go1_flat", "go1_track", "hand_rotate", "go1_wheeled", "putt"])])
def test_the_library_traces_and_a_term_that_does_not_is_named(name, graphs, caplog):
    assert_same_steps(with_own_terms(name), "pool")
    assert graphs
    assert [message.split()[0] for message in caplog.messages if "uncompiled" in message] == ["task.rewards.branching"]


@pytest.mark.parametrize("recurrent", [None, "gru"])
def test_a_policy_traces_as_one_graph(recurrent):
    policy = gaussian_policy(NetworkCfg(recurrent=recurrent), Spaces({"actor": 5}, 2), torch.device("cpu"))
    inputs = {"actor": torch.randn(3, 5)}, torch.randn(3, policy.state_size)
    torch.testing.assert_close(torch.compile(policy, backend="eager", fullgraph=True)(*inputs), policy(*inputs))


def test_a_run_goes_on_without_a_compiler(monkeypatch, caplog):
    def broken(graph, inputs):
        raise OSError("no C++ compiler")

    monkeypatch.setattr(compilation, "compiler", partial(torch.compile, backend=broken))
    hashes = [
        train(task("cartpole"), settings(f"run{choice}", actors=1, train=TrainCfg(2, compile=choice)))["weights_sha256"]
        for choice in (True, False)
    ]
    assert hashes[0] == hashes[1] and "compiler failed" in caplog.text


@pytest.mark.parametrize(("choice", "expected"), [(None, [False, False, True]), (False, [False] * 3)])
def test_a_run_compiles_once_it_is_long_whatever_its_budget(choice, expected, graphs, monkeypatch):
    monkeypatch.setattr("mjfleet.training.cfg._STEPS_THAT_REPAY_COMPILING", 16)
    driver = Driver(task("cartpole"), settings(actors=1, train=TrainCfg(10**6, compile=choice)))
    with driver.fleet:
        assert [driver.iterate() and bool(graphs) for _ in range(3)] == expected


@pytest.mark.slow
@pytest.mark.parametrize(("name", "backend"), [("go1_flat", "warp"), ("go1_rough", "pool")])
def test_generated_code(name, backend, caplog):
    assert_same_steps(with_own_terms(name), backend)
    assert "compiler failed" not in caplog.text


@pytest.mark.slow
def test_a_compiled_run_resumes_to_the_same_weights():
    def run(folder, iterations):
        cfg = settings(folder, resume=True, train=TrainCfg(iterations, compile=True))
        return train(task("cartpole"), replace(cfg, fleet=replace(cfg.fleet, inline=False)))["weights_sha256"]

    assert run("parts", 2) != run("parts", 4) == run("whole", 4)
    assert len(read_metrics("parts")) == 4
