"""An algorithm and a policy from outside the package, through everything that a run can do."""

import os
import shutil
import signal
import threading
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
import yaml

import mjfleet
from helpers import ROOT, iterations_done, next_rollouts, read_json, read_metrics, run_command, task, wait_until
from mjfleet.cli.api import train_command
from mjfleet.cli.hydra_edge.schema import build_task
from mjfleet.training.driver import Driver
from robot_files import write

OWN = ("task=cartpole", "algo.func=own_algorithm.Reinforce", "task.episode_length_s=0.4", "logger=none")
SMALL = (*OWN, "fleet.num_envs=8", "fleet.actors=2")
TRUST = "trust=[own_algorithm]"


@pytest.fixture(autouse=True)
def _beside_the_configs():
    shutil.copy(ROOT / "tests/data/own_algorithm.py", ".")


def sha(folder):
    return read_json(folder, "summary.json")["weights_sha256"]


def test_it_survives_a_killed_actor_resumes_evaluates_and_exports(cli):
    assert cli("train", *SMALL, "fleet=inline", "train.iterations=64", "run.dir=calm")[0] == 0

    def kill_an_actor():
        wait_until(lambda: iterations_done("hurt") >= 2)
        os.kill(read_json("hurt/fleet.json")[1]["pid"], signal.SIGKILL)

    (killer := threading.Thread(target=kill_an_actor)).start()
    run_command("train", *SMALL, "train.iterations=60", "run.dir=hurt").check_returncode()
    killer.join()
    resume = ("--config-dir", "hurt", "--config-name", "config", "run.resume=true", "fleet.inline=true")
    assert cli("train", *resume, "train.iterations=64")[0] == 0
    assert read_json("hurt/summary.json")["actor_restarts"] == 1 and sha("hurt") == sha("calm")
    assert read_metrics("hurt")[-1]["env_steps"] == 64 * 5 * 8 and "learn/loss" in read_metrics("hurt")[-1]

    code, output = cli("export", "checkpoint=hurt")
    assert code == 2 and TRUST in output
    assert cli("export", "checkpoint=hurt", TRUST)[0] == 0
    evaluation = ("checkpoint=hurt", "eval.episodes=3", "fleet=inline", "logger=none", "run.dir=out", "seed=4")
    assert cli("eval", *evaluation, TRUST)[0] == 0

    # The same three episodes, by the loaded policy and by onnxruntime, and then the start of the next.
    policy, session = mjfleet.load_policy("hurt", ["own_algorithm"]), onnxruntime.InferenceSession("policy.onnx")
    env = mjfleet.make_env(task("cartpole", episode_length_s=0.4), 3, seed=4)
    seen, state, returns = env.reset(), np.zeros((3, 4), np.float32), []
    for _ in range(15):
        expected, state = session.run(
            ["actions", "next_state"], {"observations": seen["actor"].numpy(), "state": state}
        )
        np.testing.assert_allclose(actions := policy(seen), expected, atol=1e-5)
        step = env.step(actions)
        seen = step.observations
        if step.endings:
            policy.reset(step.endings.ids)
            state[step.endings.ids] = 0
            returns += step.endings.episodes["return"].tolist()
    assert read_json("out/eval.json")["cells"][0]["measures"]["return"]["mean"] == pytest.approx(np.mean(returns))


def test_its_state_is_cleared_by_a_reset_and_overlap_resumes_exactly(cli):

    cfg = train_command([*SMALL, "fleet=inline", "algo.steps=25"])
    driver = Driver(build_task(cfg), cfg)
    with driver.fleet:
        rollout = next_rollouts(driver)[0]
    assert (
        torch.equal((rollout.extras["state"][1:] == 0).all(dim=2), rollout.truncated[:-1]) and rollout.truncated.any()
    )

    lagged = (*SMALL, "fleet=inline", "fleet.overlap=true", "run.resume=true")
    for folder, iterations in (("whole", 5), ("parts", 2), ("parts", 5)):
        assert cli("train", *lagged, f"train.iterations={iterations}", f"run.dir={folder}")[0] == 0
    assert sha("whole") == sha("parts")
    code, output = cli("train", *lagged, "algo.width=5", "run.dir=parts")
    assert code == 2 and "a resume cannot change the policy" in output and "train.init_from" in output


@pytest.mark.slow
def test_several_learners_must_share_their_updates():
    sweep = ("-m", *SMALL, "fleet.learners=2", "train.iterations=2", "algo.shares=true,false", "run.dir=sweep")
    result = run_command("train", *sweep)
    assert read_json("sweep/0/summary.json")["status"] == "finished"
    assert result.returncode == 1 and "must share its gradients" in result.stderr


def test_settings_of_tasks_are_for_ppo_unless_they_choose_another_algorithm(cli):
    assert train_command(OWN).algo.steps == 5 and train_command(["task=cartpole"]).algo.steps == 32
    assert train_command([*OWN, "algo.steps=7", "algo.std=2"]).algo.std == 2
    write("mine/algo/mine.yaml", "func: own_algorithm.Reinforce\nwidth: 3")
    write(
        "mine/task/own.yaml",
        "# @package _global_\ndefaults: [cartpole]\nalgo: {func: own_algorithm.Reinforce, steps: 9}",
    )
    assert train_command(["task=go1_rough", "algo=mine"], "mine").algo.width == 3
    assert train_command(["task=own"], "mine").algo.steps == 9
    printed = cli("train", "--config-dir", "mine", "task=cartpole", "algo=mine", "--cfg", "job")[1]
    assert yaml.safe_load(printed)["algo"] == {"func": "own_algorithm.Reinforce", "width": 3}
    for override, message in [
        ("algo.epochs=2", "algo: unknown key 'epochs'"),
        ("algo.func=own_algorithm.LeakyPolicy", "a subclass of Algorithm"),
        ("algo.func=pppo", "Did you mean 'ppo'"),
    ]:
        code, output = cli("train", *OWN, override)
        assert code == 2 and message in output and not Path("runs").exists()
