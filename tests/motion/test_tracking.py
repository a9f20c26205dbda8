"""The tracking terms against plain MuJoCo, and a tracking run through all that a run can do."""

import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import mujoco
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation, Slerp

import mjfleet
from clip_files import body_poses, dance_rows, turned, write_csv
from helpers import ROOT, assert_same, read_json, task, wiggle, zeros
from mjfleet.env.adaptation import Round
from mjfleet.motion.clip import Clip
from mjfleet.terms.tracking.starts import StartFrames

QUICK = ("fleet=inline", "fleet.num_envs=8", "logger=none")


def exact_task(*overrides):
    """No noise, and every episode from the first frame."""
    cfg = task("go1_track", "randomization=none", "motion.start=first", *overrides, events={})
    actor = cfg.observations["actor"]
    actor = replace(actor, terms={name: replace(term, noise=0.0) for name, term in actor.terms.items()})
    return replace(cfg, observations={"actor": actor})


def test_resampling_and_velocities_agree_with_scipy_and_mujoco():
    rows = turned(dance_rows(), 2.0)[::2]
    rows[1::2, 3:7] *= -1  # the same rotation
    times = np.arange(len(rows)) / 25
    clip = Clip("", times, rows[:, :7], rows[:, 7:]).every(0.015)
    expected = Slerp(times, Rotation.from_quat(rows[:, 3:7], scalar_first=True))(clip.times.clip(max=times[-1]))
    assert (expected.inv() * Rotation.from_quat(clip.root[:, 3:], scalar_first=True)).magnitude().max() < 1e-6
    np.testing.assert_allclose(clip.joints[:, 1], np.interp(clip.times, times, rows[:, 8]), atol=1e-9)
    model, qpos = mjfleet.make_env(task("go1_track"), 1).scene.model, np.hstack([clip.root, clip.joints])
    for frame in range(1, len(qpos) - 1, 37):
        mujoco.mj_differentiatePos(model, qvel := np.zeros(model.nv), 0.03, qpos[frame - 1], qpos[frame + 1])
        np.testing.assert_allclose([*clip.root_vel()[frame], *clip.joint_vel()[frame]], qvel, atol=0.02)


def test_episodes_start_in_their_frame_and_end_with_the_clip(backend):
    env = mjfleet.make_env(task("go1_track", "randomization=none", events={}), 64, backend=backend)
    env.reset()
    command, rows = env.commands["motion"], dance_rows()
    starts = command.frame.numpy().copy()
    assert len(set(starts // 75)) == 5
    placed = env.sim.qpos.numpy().copy()
    placed[:, :3] -= env.scene.env_origins.numpy()
    np.testing.assert_allclose(placed, rows[starts], atol=2e-3)
    last = starts.argmax()
    for _ in range(len(rows) - 1 - starts[last]):
        step = env.step(zeros(env))
    assert step.truncated[last] and not step.terminated[last]


def test_body_error_is_that_of_plain_mujoco_with_the_reference_moved_to_the_anchor():
    rows = turned(dance_rows(), 1.0)
    settings = (f"motion.file={Path(write_csv('clip.csv', rows)).resolve()}", "motion.fps=50")
    env = mjfleet.make_env(replace(exact_task(*settings), terminations={}), 2)
    env.reset()
    for step in range(59):
        env.step(wiggle(env, step))
    env.step(wiggle(env, 59))
    # Sensors show the state before the last substep.
    model, own, target = env.scene.model, env.sim.qpos[1].double().numpy(), rows[60].copy()
    mujoco.mj_integratePos(model, own, env.sim.qvel[1].double().numpy(), -model.opt.timestep)
    own[:3] -= env.scene.env_origins[1].numpy()
    target += (rows[59] - rows[60]) / 4
    (ours, theirs), quats = body_poses(model, [own, target])
    own_turn, their_turn = (Rotation.from_quat(quat[0], scalar_first=True) for quat in quats)
    _, _, z, w = (own_turn * their_turn.inv()).as_quat()
    moved = Rotation.from_quat([0, 0, z, w]).apply(theirs - theirs[0]) + np.append(ours[0, :2], theirs[0, 2])
    distances, command = np.linalg.norm(moved - ours, axis=1), env.commands["motion"]
    assert distances.mean() > 0.02
    assert mjfleet.terms.motion_error(env, command)[1] == pytest.approx(distances.mean(), abs=1e-4)
    reward = mjfleet.terms.track_motion(env, command, "body_pos", 0.1)[1]
    assert reward == pytest.approx(np.exp(-np.mean(distances**2) / 0.01), abs=2e-3)
    anchor = mjfleet.terms.motion_error(env, command, "anchor_pos")[1]
    assert anchor == pytest.approx(np.linalg.norm(ours[0] - theirs[0]), abs=1e-4)


def test_starts_go_to_where_episodes_fail_and_to_just_before():
    starts = StartFrames([101, 101], 0.02)
    columns = {"motion/clip": 1, "motion/start": 10, "length": 20, "success": False}
    episodes = {name: torch.full((500,), value) for name, value in columns.items()}
    starts.advance(Round(**dict.fromkeys(Round.__dataclass_fields__) | {"episodes": episodes}))
    assert starts.value.sum() == pytest.approx(1)
    np.testing.assert_allclose(starts.value, [1 / 16] * 4 + [5 / 16] * 2 + [1 / 16] * 2, atol=2e-3)


def test_worlds_do_the_same_in_any_batch_and_after_a_snapshot():
    cfg = task("go1_track")
    whole, again = (mjfleet.make_env(cfg, 6, seed=3) for _ in range(2))
    whole.reset()
    for step in range(15):
        whole.step(3 * wiggle(whole, step))
    again.restore(whole.snapshot())
    for step in range(15):
        ours, theirs = (env.step(3 * wiggle(env, step)) for env in (whole, again))
        assert_same(ours.observations, theirs.observations)


@pytest.fixture
def clips():
    Path("clips").mkdir()
    write_csv("clips/sway.csv", dance_rows()[:30])
    write_csv("clips/<b>=trot.csv", turned(dance_rows()[260:280], 0.7))
    return ("task=go1_track", "motion.file=clips", "motion.fps=50", *QUICK)


def test_run_needs_its_files_only_to_start(clips, cli):
    assert cli("train", *clips, "train.iterations=4", "run.dir=whole")[0] == 0
    assert cli("train", *clips, "train.iterations=2", "run.dir=run")[0] == 0
    shutil.rmtree("clips")
    assert (
        cli("train", "--config-dir", "run", "--config-name", "config", "run.resume=true", "train.iterations=4")[0] == 0
    )
    assert read_json("run/summary.json")["weights_sha256"] == read_json("whole/summary.json")["weights_sha256"]

    assert cli("eval", "checkpoint=run", "eval.episodes=6", *QUICK[::2], "run.dir=out")[0] == 0
    trot, sway = read_json("out/eval.json")["clips"]
    assert [(entry["clip"], entry["episodes"]) for entry in (trot, sway)] == [("<b>=trot", 3), ("sway", 3)]
    assert sway["measures"]["success"]["mean"] == 1 and "<b>=trot" not in Path("out/report.html").read_text()
    strict = ("task.terminations.height.params.limit=0.004", "eval.episodes=6", *QUICK[::2], "run.dir=strict")
    assert "fails most on the clip" in cli("eval", "checkpoint=run", *strict)[1]
    lengths = np.genfromtxt("strict/episodes.csv", delimiter=",", names=True, usecols=["length"])["length"]
    failures = [time for entry in read_json("strict/eval.json")["clips"] for time in entry["failures_at_s"]]
    assert sorted(failures) == pytest.approx(sorted(0.02 * lengths))

    assert cli("export", "checkpoint=run")[0] == cli("export-scene", "checkpoint=run")[0] == 0
    stored = read_json("policy.json")["motion"]["clips"][1]
    np.testing.assert_allclose(stored["joint_pos"], dance_rows()[:30, 7:], atol=1e-5)


def test_example_plays_the_export_as_the_env_does(clips, cli):
    assert cli("train", *clips, "train.iterations=1", "run.dir=run")[0] == 0
    assert cli("export", "checkpoint=run")[0] == cli("export-scene", "checkpoint=run")[0] == 0
    path = runpy.run_path(str(ROOT / "examples/deploy.py"))["walk"]("policy.onnx", "scene.zip", "<b>=trot")
    env = mjfleet.make_env(exact_task(f"motion.file={Path('clips').resolve()}", "motion.fps=50"), 1)
    policy, seen = mjfleet.load_policy("run"), env.reset()
    assert len(path) == 19
    for pose in path[:-1]:
        seen = env.step(policy(seen)).observations
        np.testing.assert_allclose(env.sim.qpos[0], pose, atol=2e-3)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_recorded_table_is_a_clip_for_each_episode(cli, suffix):
    record = (f"checkpoint={ROOT}/tests/data/go1_flat.pt", "fleet=inline", "task.episode_length_s=1", "episodes=2")
    assert cli("record", *record, f"out=walk.{suffix}")[0] == 0
    motion = mjfleet.make_env(task("go1_track", f"motion.file={Path(f'walk.{suffix}').resolve()}"), 1).motion
    assert [clip.name for clip in motion.clips] == ["walk#0", "walk#1"]
    assert motion.clips[0].times[-1] == pytest.approx(1, abs=0.021)


def test_play_shows_a_clip_without_a_policy_and_a_ghost_beside_one(clips, cli, monkeypatch):
    filmed = []
    monkeypatch.setattr(
        "mjfleet.cli.commands.play.write_video", lambda *given, ghost, pictures: filmed.append((given[1], ghost))
    )
    assert cli("play", *clips[:3], "world=1", "out=a.mp4")[0] == 0
    assert cli("play", *clips[:3], "world=1", "policy=zero", "out=b.mp4")[0] == 0
    (states, none), (_, ghost) = filmed
    np.testing.assert_allclose(states, dance_rows()[:30], atol=1e-5)
    np.testing.assert_allclose(ghost.qpos[:, 2:], states[:29, 2:], atol=1e-5)
    assert none is None


def test_arm_on_a_fixed_base_tracks_a_table_of_its_joints():
    def swing():
        return {"time": (times := np.arange(50) / 25), "hinge.pos": 0.5 * np.sin(times), "slider.pos": 0.1 * times}

    cart = task("cartpole")
    names = mjfleet.make_env(cart, 1).scene.entities["robot"].names["joint"]
    columns = dict(zip(["time", *(f"{name}.pos" for name in names)], swing().values(), strict=True))
    terms = {"error": mjfleet.MetricTermCfg("motion_error", params={"quantity": "joint_pos"})}
    commands = {"motion": mjfleet.CommandTermCfg("MotionCommand")}
    motion = mjfleet.MotionCfg(func=lambda: columns)
    env = mjfleet.make_env(replace(cart, motion=motion, commands=commands, metrics=terms, events={}), 4)
    env.reset()
    times = env.commands["motion"].frame.numpy() * env.dt
    np.testing.assert_allclose(env.sim.qpos, np.column_stack([0.5 * np.sin(times), 0.1 * times]), atol=1e-3)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("task=tracking scene=go1_plane", "give motion.file=CLIP"),
        ("task=go1_track motion.file=nowhere.csv", "nowhere.csv does not exist"),
        ("task=go1_flat motion.file=clips motion.fps=50", "no term of this task tracks a clip"),
        ("task=go1_track motion.entity=arm", "unknown motion.entity 'arm'"),
        ("task=go1_track algo.symmetry=true", "mirror"),
    ],
)
def test_bad_settings_are_refused(overrides, message, clips, cli):
    code, output = cli("train", *overrides.split(), *QUICK, "train.iterations=1")
    assert code == 2 and message in output, output
