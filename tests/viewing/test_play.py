"""What `play` hands to a viewer."""

import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import fsspec
import mujoco
import numpy as np
import pytest
import torch

import mjfleet
from helpers import GO1_POLICY, ROOT, wait_until
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.viewing import following
from mjfleet.viewing.viewers import draw_markers


@pytest.fixture
def play(cli, monkeypatch):
    def run(*arguments):
        shown = []
        monkeypatch.setattr("mjfleet.cli.commands.play._show", lambda playback, cfg: shown.append(playback))
        code, output = cli("play", *arguments)
        assert code == 0, output
        return shown[0]

    return run


def advance(playback, world, steps):
    for _ in range(steps):
        playback.advance(world)


def in_plain_mujoco(playback, world):
    data, env = mujoco.MjData(playback.model(world)), playback.env(world)
    data.qpos[:], data.qvel[:] = playback.qpos(world), env.sim.qvel[env.world_ids.tolist().index(world)]
    mujoco.mj_forward(data.model, data)
    return data


def test_worlds_step_in_one_env_for_each_topology_as_they_would_alone(play):
    together = play("experiment=lift_clutter", "policy=random", "worlds=12")
    alone = play("experiment=lift_clutter", "policy=random", "out=clip.mp4")
    worlds = together.page(0)
    sizes = [together.model(world).nq for world in worlds]
    assert len(worlds) >= 12 > len({id(together.env(world)) for world in worlds}) == len(set(sizes)) > 1
    advance(together, 0, 5)
    for world in {size: world for world, size in enumerate(sizes[: len(alone.labels)])}.values():
        advance(alone, world, 5)
        assert alone.env(world).num_envs == 1
        np.testing.assert_allclose(together.qpos(world), alone.qpos(world), atol=1e-5)
        np.testing.assert_allclose(together.rewards(world), alone.rewards(world), atol=1e-4)
    (goal,) = together.markers(11)["Commands"]
    assert goal.pos.tolist() == together.goals(11)
    together.restart(11)
    for env in map(together.env, worlds):
        assert env.clock.step.tolist() == [0 if world == 11 else 5 for world in env.world_ids]


@pytest.mark.parametrize("policy", ["zero", "random"])
def test_task_without_a_checkpoint_gets_zero_or_random_actions(play, policy):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/dear.yaml").write_text("# @package _global_\ntask: {rewards: {effort: {weight: -1.0}}}")
    playback = play("--config-dir", "mine", "task=cartpole", "experiment=dear", "seed=3", f"policy={policy}")
    advance(playback, 0, 200)
    squares = -playback.rewards(2)[:, playback.reward_names.index("effort")]
    if policy == "random":  # the square of a uniform number from -1 to 1 has the mean 1/3
        assert squares.max() <= 1 and squares.mean() == pytest.approx(1 / 3, abs=0.07)
        return
    env = mjfleet.make_env(mjfleet.load_task("cartpole"), 4, seed=3)
    env.reset()
    for _ in range(200):
        env.step(torch.zeros(4, 1))
    assert not squares.any() and playback.qpos(2).tolist() == env.sim.qpos[2].tolist()


def test_scan_points_rays_and_contacts_lie_where_mujoco_has_them(play):
    rays = "{type: raycast, entity: robot, pos: [0.4, 0, 0], elevations: [-1.2, 1.2], azimuths: [-0.5, 0.5]}"
    playback = play("task=go1_rough", "worlds=27", f"+scene.sensors.rays={rays}", "+scene.terrain.platform=0.2")
    advance(playback, 0, 25)
    wait_until(lambda: playback.advance(0) or in_plain_mujoco(playback, 25).ncon, seconds=60)
    starts = np.array([playback.qpos(world)[:2] for world in range(27)])
    assert (np.linalg.norm(starts[:, None] - starts, axis=2) + 9 * np.eye(27)).min() > 2.5  # a patch each
    data, markers = in_plain_mujoco(playback, 25), playback.markers(25)
    model, down = data.model, np.array([0.0, 0.0, -1.0])
    points = np.array([marker.pos for marker in markers["Scans and rays"]])
    depths = [mujoco.mj_rayHfield(model, data, model.geom("terrain").id, point - down, down) for point in points]
    assert np.ptp(points[:, 2]) > 0.05 and depths == pytest.approx([1.0] * len(points), abs=0.01)
    offsets, axes = playback.env(25).scene["scan"].offsets.numpy(), data.xmat[1].reshape(3, 3)
    assert len(points) == len(offsets) + 2  # the rays that point up meet nothing
    heading = np.exp(1j * np.arctan2(axes[1, 0], axes[0, 0]))
    assert (points[:-2, :2] - data.xpos[1, :2]) @ [1, 1j] == pytest.approx(offsets @ [1, 1j] * heading, abs=1e-4)
    np.testing.assert_allclose([marker.pos for marker in markers["Contacts"]], data.contact.pos, atol=1e-6)


def test_velocity_arrows_show_the_command_and_the_motion(play):
    playback = play(f"checkpoint={GO1_POLICY}")
    for _ in range(60):
        playback.advance(1, [0.6, 0.0, 0.8])
    data, markers = in_plain_mujoco(playback, 1), playback.markers(1)["Commands"]
    forward, left, up = data.xmat[1].reshape(3, 3).T
    wanted, wanted_turn, actual, actual_turn = (marker.vector for marker in markers)
    np.testing.assert_allclose(wanted, 0.5 * 0.6 * forward, atol=1e-5)
    np.testing.assert_allclose(actual, 0.5 * (data.qvel[:3] - (data.qvel[:3] @ up) * up), atol=1e-5)
    assert wanted_turn @ left > 0 and actual_turn @ left == pytest.approx(wanted_turn @ left * data.qvel[5] / 0.8)

    draw_markers(scene := mujoco.MjvScene(data.model, maxgeom=3), markers, radius=0.01)
    assert scene.ngeom == 3 and scene.geoms[0].mat[:, 2] == pytest.approx(forward, abs=1e-5)


def test_command_of_the_manual_draws_itself(play):
    Path("mine").mkdir()
    Path("mine/headings.py").write_text((ROOT / "docs/viewing.md").read_text().split("```python")[1].split("```")[0])
    command = "{func: headings.Heading, params: {ranges: {angle: [1.0, 1.0]}}}"
    playback = play("--config-dir", "mine", "task=cartpole", f"+task.commands.heading={command}")
    (arrow,) = playback.markers(0)["Commands"]
    assert arrow.vector == pytest.approx([0.5 * np.cos(1), 0.5 * np.sin(1), 0])


@pytest.mark.parametrize("run", ["live [1]", "memory://following/live"])
def test_follow_waits_and_takes_each_new_whole_checkpoint(play, runs, run, monkeypatch, caplog):
    def write(iteration, checkpoint, length=None):
        replace(checkpoint, iteration=iteration).save(Path("staged.pt"))
        store.makedirs(f"{root}/checkpoints", exist_ok=True)
        store.pipe_file(f"{root}/checkpoints/{iteration:07d}.pt", Path("staged.pt").read_bytes()[:length])

    def until(condition):
        wait_until(lambda: playback.advance(0) or condition(), seconds=60)

    store, root = fsspec.core.url_to_fs(run)
    first, later = (Checkpoint.load(max((runs / name).glob("checkpoints/*.pt"))) for name in "ab")
    later.driver["in_force"] = {"ranges": {"damping": (0.007, 0.007)}, "curricula": {"rewards.effort": -3.0}}
    monkeypatch.setattr(following, "POLL_S", 0.0)
    with monkeypatch.context() as waiting:
        waiting.setattr(following, "time", SimpleNamespace(sleep=lambda _: write(1, first)))
        playback = play(f"checkpoint={run}", "follow=true", "randomization=adr")
    assert playback.status == "iteration 1" and "Waiting for the first checkpoint" in caplog.text
    env = playback.env(0)

    write(3, later, length=500)
    until(lambda: "0000003.pt is damaged" in caplog.text)
    assert playback.status == "iteration 1"
    write(2, later)
    store.rm_file(f"{root}/checkpoints/0000001.pt")
    until(lambda: playback.status == "iteration 2")
    expected = mjfleet.load_policy(runs / "b")(env.observations.read()["actor"])
    playback.advance(0)
    effort = playback.rewards(0)[-1, playback.reward_names.index("effort")]
    assert effort == pytest.approx(-3.0 * float(expected[0, 0]) ** 2, rel=1e-4)
    playback.restart(0)
    assert env.sim.read_field("dof_damping", env.sim.all_ids[:1])[0, 1] == pytest.approx(0.007)

    write(3, first)
    until(lambda: playback.status == "iteration 3")
    write(4, Checkpoint.load(GO1_POLICY))
    until(lambda: "Iteration 4 has another policy or task" in caplog.text)
    assert playback.status == "iteration 3" and caplog.text.count("is damaged") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "task=NAME"),
        ("checkpoint=runs/a policy=zero", "checkpoint or policy"),
        ("checkpoint=runs/a follow=true out=clip.mp4", "follow or out"),
        ("checkpoint=runs follow=true", "runs/a"),
        ("checkpoint=runs/a/checkpoints/0000001.pt follow=true", "is a file"),
        ("task=cartpole follow=true", "follow needs checkpoint"),
        ("task=cartpole policy=best", "random"),
        ("evaluation=runs follow=true", "would do nothing"),
    ],
)
def test_keys_that_cannot_work_together_are_refused(cli, runs, arguments, message):
    shutil.copytree(runs / "a", "runs/a")
    code, output = cli("play", *arguments.split())
    assert code == 2 and message in output
