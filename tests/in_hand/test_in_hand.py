"""Grasps and spin, against plain MuJoCo."""

from dataclasses import replace
from pathlib import Path

import mujoco
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import mjfleet
from helpers import read_json, task, wiggle
from mjfleet.env.task import Task
from mjfleet.terms.in_hand import grasps

OBJECTS = "scene.entities.object"
FEW = (
    *(f"{OBJECTS}.variants.{name}=null" for name in ("ball", "can", "barrel", "brick", "nut")),
    f"{OBJECTS}.held_out=[egg]",
    "+task.events.grasp.params.count=8",
)


@pytest.fixture(scope="module", autouse=True)
def cache(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grasps")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grasps, "_cache_folder", lambda: folder)
        yield folder


def test_each_world_starts_in_a_grasp_that_holds_its_own_object(backend):
    cfg = task("hand_rotate", *FEW, "randomization=none")
    env, whole = mjfleet.make_env(cfg, 6, backend=backend), Task(cfg, 6)
    env.reset()
    assert len(np.unique(whole.variants)) == 2 and len(env.sim.qpos.unique(dim=0)) > 2
    for variant, qpos in zip(whole.variants, env.sim.qpos.numpy(), strict=True):
        (model,) = whole.compiled(variant[None]).values()
        data = mujoco.MjData(model)
        data.qpos[:], data.ctrl[:] = qpos, qpos[model.jnt_qposadr[model.actuator_trnid[:, 0]]]
        mujoco.mj_forward(model, data)
        bodies = [{model.body(model.geom_bodyid[geom]).name for geom in pair} for pair in data.contact.geom]
        touching = set().union(*(pair for pair in bodies if any(name.startswith("object/") for name in pair)))
        assert sum(name.endswith("distal") for name in touching) >= 1 and data.contact.dist.min() > -0.004
        mujoco.mj_step(model, data, 60)
        assert np.linalg.norm(data.qpos[16:19] - qpos[16:19]) < 0.011
    assert not env.step(wiggle(env, 0)).terminated.any()


def test_grasps_are_found_again_only_for_an_object_that_changed(monkeypatch, cache):
    def start(*overrides):
        env = mjfleet.make_env(task("hand_rotate", *FEW, *overrides), 4)
        env.reset()
        return env.sim.qpos.clone()

    first, searches, find = start(), [], grasps._find
    monkeypatch.setattr(grasps, "_find", lambda *given: searches.append(given) or find(*given))
    assert torch.equal(start(), first) and not searches
    changed = (start(f"{OBJECTS}.variants.cube.params.size=[0.056,0.055,0.055]") != first).any(dim=1)
    assert len(searches) == 1 and changed.sum() == 2
    for file in cache.iterdir():
        file.write_bytes(file.read_bytes()[:-40])
    assert torch.equal(start(), first) and len(searches) == 3


def test_an_object_that_cannot_be_grasped_is_named(monkeypatch):
    monkeypatch.setattr(grasps, "_MAX_BATCHES", 1)
    with pytest.raises(mjfleet.ConfigError, match=r"small_ball.*only 0 of 128 tries"):
        mjfleet.make_env(task("hand_rotate", *FEW, f"{OBJECTS}.init_state.pos=[0,0.4,0]"), 2)


def test_spin_adds_up_to_the_turn_about_the_axis():
    cfg = task("hand_rotate", *FEW, "task.commands.spin.params.axis=[0,3,4]")
    env = mjfleet.make_env(replace(cfg, terminations={}, episode_length_s=0.5), 4)
    env.reset()
    poses = [env.sim.qpos[:, 19:].numpy().copy()]
    for step in range(9):
        env.step(wiggle(env, 3 * step))
        poses.append(env.sim.qpos[:, 19:].numpy().copy())
        before, after = (Rotation.from_quat(pose, scalar_first=True) for pose in poses[-2:])
        expected = (after * before.inv()).as_rotvec() @ [0, 0.6, 0.8] / env.dt
        np.testing.assert_allclose(mjfleet.terms.spin(env, env.commands["spin"]), expected, atol=2e-3)
    assert np.abs(expected).max() > 0.05
    assert env.step(wiggle(env, 0)).truncated.all() and not env.commands["spin"].turn_rate.any()


def test_run_resumes_without_its_cache_and_evaluates_the_held_out_object(cli, cache):
    quick = ("task=hand_rotate", *FEW, "fleet=inline", "fleet.num_envs=8", "logger=none", "task.episode_length_s=0.5")
    assert cli("train", *quick, "train.iterations=3", "run.dir=whole")[0] == 0
    assert cli("train", *quick, "train.iterations=1", "run.dir=run")[0] == 0
    for file in cache.iterdir():
        file.unlink()
    assert cli("train", *quick, "train.iterations=3", "run.dir=run", "run.resume=true")[0] == 0
    assert read_json("run/summary.json")["weights_sha256"] == read_json("whole/summary.json")["weights_sha256"]
    assert cli("eval", "checkpoint=run", "eval.episodes=2", "fleet=inline", "logger=none", "run.dir=out")[0] == 0
    assert [cell["held_out"] for cell in read_json("out/eval.json")["cells"]] == [False, False, True]
    assert cli("export", "checkpoint=run")[0] == 0 and Path("policy.onnx").exists()


def test_our_hand_reaches_where_the_allegro_does_and_the_allegro_takes_its_place(robots, monkeypatch):
    monkeypatch.setenv("MENAGERIE_ROOT", str(robots))
    ours, theirs = (mjfleet.make_env(task("hand_rotate", *FEW, *more), 2) for more in ((), ("scene=allegro",)))
    pose, places = np.random.default_rng(0).uniform(0.3, 0.45, 16), []
    for model in (ours.scene.model, theirs.scene.model):
        data = mujoco.MjData(model)
        data.qpos[:16] = pose
        mujoco.mj_kinematics(model, data)
        places.append([data.body(f"robot/{digit}_distal").xpos for digit in ("ff", "mf", "rf", "th")])
    np.testing.assert_allclose(*places, atol=1e-3)
    theirs.reset()
    assert not any(theirs.step(0.2 * wiggle(theirs, step)).terminated.any() for step in range(5))
