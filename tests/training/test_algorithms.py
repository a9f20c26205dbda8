"""SAC, recurrent policies, distillation and symmetry, through all that a run can do."""

import os
import runpy
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import mjfleet
from helpers import GO1_POLICY, ROOT, next_rollouts, read_json, read_metrics, task
from mjfleet.cli.api import train_command
from mjfleet.cli.hydra_edge.schema import build_task
from mjfleet.fleet.ray_runtime import embedded_ray
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.training.driver import Driver
from mjfleet.training.run import Training

SMALL = ("task=cartpole", "task.episode_length_s=0.4", "fleet.num_envs=8", "fleet.actors=2", "logger=none")
SAC = ("algo=sac", "algo.warm_up=40", "algo.replay_size=100", "algo.batch_size=16", "algo.replay_ratio=16")
SAC += ("algo.critic.hidden=[16]", "algo.steps=4", "algo.n_step=3")
ALGORITHMS = {
    "sac": (*SAC, "algo.symmetry=true"),
    "gru": ("algo.actor.recurrent=gru", "algo.steps=6", "algo.epochs=1", "algo.symmetry=true"),
    "lstm_student": ("algo=distill", "algo.actor.recurrent=lstm", "algo.steps=6", "algo.teacher=TEACHER"),
}


@pytest.fixture(scope="module")
def teacher(tmp_path_factory):
    """It is recurrent too."""
    folder = tmp_path_factory.mktemp("teacher") / "run"
    train(folder, 3, "algo.actor.recurrent=gru", "fleet=inline")
    return folder


@pytest.fixture(params=ALGORITHMS)
def algorithm(request, teacher):
    return [item.replace("TEACHER", str(teacher)) for item in ALGORITHMS[request.param]]


@pytest.fixture(scope="module")
def _ray():
    with embedded_ray(4):
        yield


def train(folder, iterations, *overrides, observers=()):
    cfg = train_command([*SMALL, f"run.dir={folder}", f"train.iterations={iterations}", "run.resume=true", *overrides])
    return mjfleet.train(build_task(cfg), cfg, observers)["weights_sha256"]


def refusal(cli, *overrides):
    code, output = cli("train", "fleet=inline", "fleet.num_envs=8", "logger=none", "train.iterations=1", *overrides)
    assert code == 2, output
    return output


def test_it_resumes_exactly_evaluates_plays_and_exports(algorithm, cli):
    whole = train("whole", 7, *algorithm, "fleet=inline")
    assert cli("train", *SMALL, *algorithm, "fleet=inline", "train.iterations=5", "run.dir=run")[0] == 0
    resume = ("--config-dir", "run", "--config-name", "config", "run.resume=true", "train.iterations=7")
    before = read_json("run/summary.json")["weights_sha256"]
    assert cli("train", *resume)[0] == 0 and read_json("run/summary.json")["weights_sha256"] == whole != before
    lagged = (*algorithm, "fleet=inline", "fleet.overlap=true")
    assert [train("parts", n, *lagged) for n in (3, 7)][1] == train("lagged", 7, *lagged) != whole

    evaluation = ("checkpoint=run", "eval.episodes=3", "fleet=inline", "logger=none", "run.dir=out", "seed=4")
    assert cli("eval", *evaluation)[0] == cli("export", "checkpoint=run")[0] == 0
    code, output = cli("play", "checkpoint=run", "seconds=0.1", "out=clip.mp4")
    assert code == 0 or "libosmesa6" in output
    policy, session = mjfleet.load_policy("run"), onnxruntime.InferenceSession("policy.onnx")
    env, size = (
        mjfleet.make_env(task("cartpole", episode_length_s=0.4), 3, seed=4),
        read_json("policy.json")["state_size"],
    )
    seen, state = env.reset(), {"state": np.zeros((3, size), np.float32)} if size else {}
    for _ in range(env.max_episode_steps):
        actions, *next_state = session.run(None, {"observations": seen["actor"].numpy(), **state})
        np.testing.assert_allclose(actions, policy(seen), atol=1e-5)
        step, state = env.step(torch.tensor(actions)), dict(zip(state, next_state, strict=True))
        seen = step.observations
    expected = step.endings.episodes["return"].mean().item()
    assert read_json("out/eval.json")["cells"][0]["measures"]["return"]["mean"] == pytest.approx(expected, rel=1e-4)


class Killer(mjfleet.Observer):
    def __init__(self, actor):
        self.actor = actor

    def iterated(self, run, metrics):
        if metrics["iteration"] == 5:
            os.kill(run.driver.fleet.workers.addresses[self.actor]["pid"], signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.usefixtures("_ray")
@pytest.mark.parametrize("fleet", ["fleet=local", "fleet=mixed"])
def test_it_survives_a_killed_actor(algorithm, fleet):
    hurt = train("hurt", 8, *algorithm, fleet, observers=[Killer(1)])
    assert hurt == train("calm", 8, *algorithm, fleet, "fleet.inline=true")
    assert read_json("hurt/summary.json")["actor_restarts"] == 1


@pytest.mark.slow
@pytest.mark.usefixtures("_ray")
@pytest.mark.parametrize("fleet", ["fleet=local", "fleet=mixed"])
@pytest.mark.parametrize("name", ["go1_track", "hand_rotate", "lift_depth"])
def test_tasks_with_clips_grasps_and_cameras_survive_a_killed_actor(name, fleet):
    keys = (f"task={name}", fleet, "fleet.num_envs=12")
    assert train("hurt", 8, *keys, observers=[Killer(1)]) == train("calm", 8, *keys, "fleet.inline=true")
    assert read_json("hurt/summary.json")["actor_restarts"] == 1


@pytest.mark.slow
@pytest.mark.usefixtures("_ray")
def test_two_learners_survive_the_loss_of_one_and_a_resume(algorithm):
    train("hurt", 7, *algorithm, "fleet.learners=2", observers=[Killer(3)])
    assert train("hurt", 9, *algorithm, "fleet.learners=2") == train("calm", 9, *algorithm, "fleet.learners=2")
    assert read_json("hurt/summary.json")["actor_restarts"] >= 1
    assert train("hurt", 10, *algorithm, "fleet=inline")


def test_replay_is_stored_once_and_pruned_and_its_loss_is_noticed(cli, caplog):
    keys = (*SAC, "fleet=inline", "train.checkpoint_every=2", "run.keep_checkpoints=2")
    whole = train("run", 12, *keys)
    files = sorted(Path("run/replay").iterdir())
    # 100 rows are four rounds, so the checkpoint of round 10 needs those from 7.
    assert [file.stem for file in files] == [f"{first:07d}-{first + 1:07d}" for first in (7, 9, 11)]
    assert Checkpoint.load(Path("run/checkpoints/0000012.pt")).replay == {}
    files[-1].write_bytes(b"torn")
    assert train("run", 12, *keys) == whole and "Falling back" in caplog.text
    shutil.rmtree("run/replay")
    assert "train.init_from" in refusal(cli, *SMALL, *keys, "run.dir=run", "run.resume=true")
    assert cli("train", *SMALL, *keys, "train.init_from=run", "train.iterations=1", "run.dir=new")[0] == 0
    assert read_json("new/init_from.json")["report"][:2] == ["Took the policy with its normalizer.", "Took the critic."]


def test_failed_round_leaves_the_replay_as_it_was(monkeypatch):
    cfg, hashes = train_command([*SMALL, *SAC, "fleet=inline"]), []
    for fails in (False, True):
        driver = Driver(build_task(cfg), cfg)
        with driver.fleet:
            for iteration in range(7):
                if fails and iteration == 5:
                    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
                        patch.setattr(driver.learner, "step", lambda batch: 1 / 0)
                        driver.iterate()
                driver.iterate()
        hashes.append(driver.learner.policy.head.weight.tolist())
    assert hashes[0] == hashes[1]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("algo=sac algo.replay_size=1000000000000", "Lower algo.replay_size"),
        ("algo=sac algo.actor.recurrent=gru", "sac has no recurrent networks"),
        ("algo=sac algo.lam=0.9", "unknown key 'lam'"),
        ("algo=sac algo.n_step=3", "n_step=3 needs rounds"),
        ("algo.critic.recurrent=gru", "set actor.recurrent"),
        ("algo.actor.recurrent=rnn", "unknown value 'rnn'"),
        ("algo.actor.recurrent_size=8", "recurrent_size needs recurrent"),
        ("algo=distill", "give algo.teacher=RUN"),
        ("algo=distill algo.teacher=nowhere", "algo.teacher: there is nothing at nowhere"),
        ("algo=distill algo.teacher=GO1 task=cartpole", "actor lacks base_lin_vel"),
        ("algo=distill algo.teacher=GO1 task.substeps=2", "The control period was 0.02"),
        ("algo=distill algo.teacher=GO1 task.rewards.gait.params.period=0.5", "params of observation gait_phase"),
        ("algo=distill algo.teacher=GO1 algo.teacher_group=actor task=go1_blind", "actor lacks base_lin_vel"),
    ],
)
def test_bad_settings_are_refused(overrides, message, cli):
    assert message in refusal(cli, *(item.replace("GO1", str(GO1_POLICY)) for item in overrides.split()))
    assert not Path("runs").exists()


@pytest.mark.parametrize("choice", ["task=lift algo=sac", "task=go1_wheeled algo=sac_gpu"])
def test_sac_leaves_out_a_tasks_settings_for_ppo(choice, cli):
    assert (
        cli("train", *choice.split(), "fleet=inline", "fleet.num_envs=6", "logger=none", "train.iterations=1")[0] == 0
    )


def test_teacher_labels_from_its_own_terms_in_the_students_units():
    student = ("experiment=go1_distill", f"algo.teacher={GO1_POLICY}", "task.actions.joints.params.scale=0.6")
    cfg = train_command([*student, "fleet=inline", "fleet.num_envs=4", "fleet.actors=1", "algo.steps=3"])
    driver = Driver(build_task(cfg), cfg)
    driver.fleet.shard_factory.args[0].__dict__["groups"] = lambda *args: ("actor", "critic")
    with driver.fleet:
        (rollout,) = next_rollouts(driver)
    layout = driver.task.interface["observations"]["critic"]["terms"]
    seen = {x["name"]: rollout.observations["critic"][2, :, x["start"] : x["start"] + x["size"]] for x in layout}
    seen["last_action"] = 2 * seen["last_action"]
    teacher = mjfleet.load_policy(GO1_POLICY)
    inputs = torch.cat([seen[term["name"]] for term in teacher.interface["observations"]["actor"]["terms"]], dim=1)
    torch.testing.assert_close(rollout.extras["labels"][2], teacher(inputs) / 2)
    assert rollout.observations["actor"].shape[2] == 50 - 3
    assert (rollout.actions - rollout.extras["labels"]).abs().max() < 0.5, "the teacher takes the first round"


def test_student_keeps_its_teacher_goes_on_with_ppo_and_is_deployed(cli, teacher):
    train("pupil", 1, "algo=distill", f"algo.teacher={teacher}", "fleet=inline")
    other = (*SMALL, "algo=distill", "algo.teacher=pupil", "run.dir=pupil", "run.resume=true")
    assert "a resume cannot change algo.teacher's weights" in refusal(cli, *other)

    quick = (
        "fleet=inline",
        "fleet.num_envs=8",
        "logger=none",
        "scene=go1_plane",
        "task.observations.critic.terms.scan=null",
    )
    distill = ("experiment=go1_distill", f"algo.teacher={GO1_POLICY}", "algo.epochs=1", "train.iterations=8")
    assert cli("train", *distill, *quick, "run.dir=student")[0] == 0
    first, *_, last = (row["learn/imitation_loss"] for row in read_metrics("student"))
    assert last < 0.7 * first
    cfg = train_command(["task=go1_flat", "algo.actor.recurrent=gru", "train.init_from=student", *quick[:3]])
    onward, student = Training(build_task(cfg), cfg).driver.learner.policy, mjfleet.load_policy("student")
    seen, state = torch.randn(5, 50), torch.randn(5, 64)
    torch.testing.assert_close(
        onward({"actor": seen}, state), student.module({"actor": seen[:, 3:]}, state), atol=1e-4, rtol=1e-4
    )

    assert cli("export", "checkpoint=student")[0] == cli("export-scene", "checkpoint=student")[0] == 0
    path = runpy.run_path(str(ROOT / "examples/deploy.py"))["walk"](
        "policy.onnx", "scene.zip", np.array([0.5, 0, 0]), 0.3
    )
    still = "task.commands.velocity.params={lin_vel_x:[0.5,0.5],lin_vel_y:[0,0],ang_vel_z:[0,0],standing:0}"
    exact = task("go1_blind", *quick[3:], still, "randomization=none", events={})
    actor = exact.observations["actor"]
    actor = replace(actor, terms={name: replace(term, noise=0.0) for name, term in actor.terms.items()})
    env = mjfleet.make_env(replace(exact, observations={"actor": actor}), 1)
    seen = env.reset()
    for pose in path:
        seen = env.step(student(seen)).observations
        np.testing.assert_allclose(env.sim.qpos[0], pose, atol=2e-3)
