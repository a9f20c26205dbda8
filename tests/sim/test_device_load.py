"""How often the host launches work on a GPU, and waits for it. docs/backends.md quotes what these print."""

from concurrent.futures import Executor, Future
from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import settings, task, zeros
from mjfleet import BackendCfg, FleetCfg, PpoCfg, make_env
from mjfleet.training.driver import Driver
from mjfleet.transfers import to_host, upload
from stand_in_device import stand_in_device

CPU = torch.device("cpu")
WARP = BackendCfg("warp", "cpu")


class InThisThread(Executor):
    """The stand-in sees one thread."""

    def __init__(self, workers):
        pass

    def submit(self, work):
        (future := Future()).set_result(work())
        return future


@pytest.mark.parametrize("inference", [False, True])
def test_the_stand_in_sees_each_kind_of_wait_and_each_mistake(inference):
    x = torch.ones(3)
    with torch.inference_mode(inference), stand_in_device() as counts:
        x[1:].view(2, 1), x.float()
        assert not counts.ops
        x.double(), x + 1
        assert len(counts.ops) == 2 and not counts.waits
        x.sum().item(), x[x > 0], x.nonzero(), x.tolist(), bool(x.any()), x.cpu(), torch.tensor([1], device=CPU)
        x.copy_(torch.from_numpy(np.ones(3))), to_host([x, x])[1].numpy(), upload([1, 2, 3], CPU) + x
        assert len(counts.waits) == 9, counts.waits
        with pytest.raises(AssertionError, match="mixes"):
            x + torch.ones(3)
        with pytest.raises(AssertionError, match="not on the host yet"):
            x.to("cpu", non_blocking=True).numpy()


@pytest.mark.parametrize("name", ["cartpole", "go1_flat", "lift"])
def test_a_step_waits_for_the_device_once(name):
    overrides = ["task.commands.velocity.interval_s=[0.02,0.06]"] * (name == "go1_flat")
    env = make_env(task(name, "task.episode_length_s=0.16", *overrides), 6, WARP)
    env.reset()
    action, resets = zeros(env), 0
    env.step(action)
    for _ in range(9):
        with stand_in_device() as counts:
            resets += env.step(action).endings is not None
        assert counts.waits == ["transfer"]
    assert resets


def test_a_step_with_resets_and_every_timer_launches_at_most_350_ops():
    env = make_env(task("go1_flat"), 8, WARP)
    env.reset()
    action, ops = zeros(env), {}
    for case in ("warm-up", "plain", "resets", "resets and timers"):
        if case != "plain":
            env.terminations.head_start[:3] = env.max_episode_steps
        for timer in env.timers if case in ("warm-up", "resets and timers") else ():
            timer._due_at[5:] = 0
        with stand_in_device() as counts:
            env.step(action)
        ops[case] = len(counts.ops)
        print(f"{case}: {len(counts.ops)} ops of torch, and {counts.warp_launches} launches of Warp")
    assert ops["plain"] < ops["resets"] < ops["resets and timers"] <= 350


def test_a_round_waits_once_for_each_step_and_four_times_more_and_its_update_three_times(monkeypatch):
    monkeypatch.setattr("mjfleet.learn.ppo.ThreadPoolExecutor", InThisThread)
    algo, fleet = PpoCfg(steps=6, minibatches=2, epochs=2, device="cpu"), FleetCfg(num_envs=4, actors=1, inline=True)
    driver = Driver(
        task("go1_flat", "task.episode_length_s=0.08"), replace(settings(), backend=WARP, algo=algo, fleet=fleet)
    )
    update, of_update = driver.learner.update, []

    def counted_update(*arguments):
        before = len(counts.waits)
        metrics = update(*arguments)
        of_update.extend(counts.waits[before:])
        return metrics

    with driver.fleet:
        driver.iterate(), driver.iterate()
        driver.statistics.recent = {}  # the stand-in would take these for the device's
        monkeypatch.setattr(driver.learner, "update", counted_update)
        with stand_in_device() as counts:
            assert driver.iterate()["episode/count"] >= 4
    print(f"{len(counts.waits)} waits, {len(of_update)} of them in the update, and {len(counts.ops)} ops")
    assert 1 <= len(of_update) <= 3, of_update
    assert algo.steps < len(counts.waits) - len(of_update) <= algo.steps + 4, counts.waits
