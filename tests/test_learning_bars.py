"""Each shipped task, trained with its defaults. Run these with `scripts/test -m slow`."""

from pathlib import Path

import mujoco
import numpy as np
import pytest

from helpers import read_json, read_metrics, run_command, task
from mjfleet import load_policy, make_env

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


@pytest.mark.parametrize("choice", ["task=go1_wheeled", "experiment=go1_wheeled_torque"])
def test_go1_wheeled(choice):
    assert trained(choice)["metrics/lin_vel_error"] <= 0.15


def foot_heights(run):
    """Of the soles, in m, as (cycle, step, foot), by plain MuJoCo, while the Go1 is asked for 0.6 m/s."""
    asked = "{lin_vel_x:[0.6,0.6],lin_vel_y:[0,0],ang_vel_z:[0,0],standing:0}"
    env = make_env(task("go1_flat", "randomization=none", f"task.commands.velocity.params={asked}"), 1)
    policy, model = load_policy(run), env.scene.model
    data, feet = mujoco.MjData(model), [model.geom(f"robot/{corner}_foot").id for corner in ("FR", "FL", "RR", "RL")]
    seen, heights = env.reset(), []
    for _ in range(400):
        seen = env.step(policy(seen["actor"])).observations
        data.qpos[:] = env.sim.qpos[0]
        mujoco.mj_kinematics(model, data)
        heights.append(data.geom_xpos[feet, 2] - model.geom_size[feet, 0])
    return np.reshape(heights[100:], (-1, 20, 4))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_go1_flat_trots_within_a_million_steps(seed):
    last = trained("task=go1_flat", f"seed={seed}", "train.iterations=162")
    assert last["env_steps"] <= 1e6 and last["metrics/lin_vel_error"] <= 0.15
    heights = foot_heights("run")
    assert heights.max(axis=1).min() >= 0.03  # every foot, in every cycle
    assert heights.min(axis=2).max() < 0.005  # no hop: some foot is always at the ground


def test_lift():
    trained("task=lift")
    bar = ("eval.variants=trained", "eval.episodes=200", "eval.thresholds.success.min=0.8")
    result = run_command("eval", "checkpoint=run", *bar, "logger=none", "run.dir=out")
    assert result.returncode == 0 and len(read_json("out/eval.json")["cells"]) == 6, result.stdout


def evaluated(run, *overrides):
    run_command("eval", f"checkpoint={run}", *overrides, "logger=none", f"run.dir={run}_eval").check_returncode()
    return read_json(f"{run}_eval/eval.json")["cells"][0]


def test_go1_rough_climbs_and_falls_half_as_often_as_a_policy_from_the_plane():
    trained("task=go1_walking")
    Path("run").rename("flat")
    assert trained("task=go1_rough")["terrain/level"] > 4
    same = ("scene=go1_rough", "task.episode_length_s=10", "eval.episodes=360")
    rough, flat = (evaluated(run, *same)["terminations"].get("fell", 0) for run in ("run", "flat"))
    assert rough <= flat / 2


def test_sac_walks_within_400_000_steps():
    assert trained("task=go1_flat", "algo=sac", "train.env_steps=400000")["metrics/lin_vel_error"] <= 0.15


def test_only_a_recurrent_policy_balances_without_velocities():
    blind, returns = "task.observations.actor.terms.velocity=null", {}
    for name, overrides in {"full": (), "gru": (blind, "algo.actor.recurrent=gru"), "plain": (blind,)}.items():
        trained("task=cartpole", *overrides)
        returns[name] = evaluated(Path("run").rename(name), "eval.episodes=200")["measures"]["return"]["mean"]
    assert returns["gru"] >= 0.9 * returns["full"] > returns["plain"]


def test_go1_tracks_its_dance():
    trained("task=go1_track")
    measures = evaluated("run", "eval.episodes=100")["measures"]
    assert (
        measures["success"]["mean"] >= 0.9 and measures["body_pos_error"]["mean"] < 0.0212 / 2
    )  # the best frozen pose's


@pytest.mark.parametrize(("clip", "bars"), [("wave", {"body_pos_error": 0.025}), ("walk", {"anchor_pos_error": 0.3})])
def test_g1_tracks(clip, bars, robots, monkeypatch):
    monkeypatch.setenv("MENAGERIE_ROOT", str(robots))
    trained("task=g1_track", f"motion.file={robots.parent}/motions/g1_{clip}.csv")
    measures = evaluated("run", "eval.episodes=100")["measures"]
    assert measures["success"]["mean"] >= 0.9 and all(measures[name]["mean"] <= bar for name, bar in bars.items())


def test_hand_turns_and_holds_each_trained_object():
    trained("task=hand_rotate")
    evaluated("run", "eval.episodes=200", "eval.variants=trained")
    for measures in (cell["measures"] for cell in read_json("run_eval/eval.json")["cells"]):
        assert measures["success"]["mean"] >= 0.8 and measures["spin"]["mean"] >= 0.3


def test_student_lifts_from_depth_and_not_without_it():
    trained("task=lift")
    trained("task=lift_depth", "algo=distill", f"algo.teacher={Path('run').rename('teacher')}")
    for blank, (low, high) in enumerate([(0.75, 1), (0, 0.3)]):
        evaluated("run", "eval.variants=trained", f"+eval.sweep.depth_dropout=[{blank}]")
        assert (
            low
            <= read_json(Path("run_eval").rename(f"blank{blank}"), "eval.json")["checkpoints"][0]["measures"][
                "success"
            ]["mean"]
            <= high
        )


def test_panda_reach(robots, monkeypatch):
    monkeypatch.setenv("MENAGERIE_ROOT", str(robots))
    trained("task=panda_reach")
    assert evaluated("run", "eval.episodes=500")["measures"]["success"]["mean"] >= 0.9


def test_g1_flat(robots, monkeypatch):
    monkeypatch.setenv("MENAGERIE_ROOT", str(robots))
    # By iteration 20 episodes have begun to end, and the policy has learned next to nothing.
    assert trained("task=g1_flat")["episode/length"] >= 5 * read_metrics("run")[19]["episode/length"]
