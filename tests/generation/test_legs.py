"""`new` on robots with legs."""

from pathlib import Path

import mujoco
import numpy as np
import pytest

from made_robots import CORNERS, act, at_start, generate, labels, leg, mjcf, motors, quadruped, top_commands, wheel

SLOW = '<option timestep="0.002" cone="elliptic" impratio="100"/>'


def gait(env):
    return env.cfg.rewards["gait"].params


def feet(env):
    return np.array([at_start(env).site(f"robot/{site}").xpos for site in gait(env)["robot"]["site_names"]])


def test_heavy_quadruped_without_keyframe_gets_a_stance_a_trot_and_fast_physics(cli):
    env, output = generate(cli, mjcf(quadruped(), SLOW + motors(120)))
    model, start = env.scene.model, at_start(env)
    assert "on legs" in output and len(labels(env)) == 12 and top_commands(env) == [1.0, 0.5, 1.0]
    assert all(1.0 < abs(start.joint(f"robot/{name}_knee").qpos[0]) < 1.8 for name in CORNERS)
    assert feet(env)[:, 2] == pytest.approx([0.04] * 4, abs=2e-3)  # balls of 3 cm, 1 cm up
    assert feet(env)[:, :2].mean(axis=0) == pytest.approx(start.subtree_com[1, :2], abs=5e-3)
    fl, fr, rl, rr = gait(env)["offsets"]
    assert fl == rr != fr == rl
    assert (model.opt.timestep, model.opt.cone, env.dt) == (0.005, mujoco.mjtCone.mjCONE_PYRAMIDAL, 0.02)
    assert "cone: pyramidal # was elliptic" in Path("mine/task/bot.yaml").read_text()
    assert model.actuator_forcerange.tolist() == [[-120, 120]] * 12
    act(env, 2)
    assert env.sim.qpos[:, 2].tolist() == pytest.approx([start.qpos[2]] * 4, rel=0.12)


@pytest.mark.parametrize("limit", [55, 70, 120])
def test_stance_is_one_that_the_motors_can_hold_on_two_legs(limit, cli):
    start = at_start(generate(cli, mjcf(quadruped(), motors(limit)))[0])
    lever = abs(start.joint("robot/fl_knee").xanchor[0] - start.site("robot/fl_shin_tip").xpos[0])
    assert 0.1 < lever < 0.65 * limit / (45 * 9.81 / 2)


def test_bent_keyframe_is_kept(cli):
    pose = [0, 0.9, -1.8] * 4
    key = f'<keyframe><key name="home" qpos="0 0 .41 1 0 0 0 {" ".join(map(str, pose))}"/></keyframe>'
    assert at_start(generate(cli, mjcf(quadruped(), key))[0]).qpos.tolist() == [0, 0, 0.41, 1, 0, 0, 0, *pose]


def test_biped_keeps_its_soles_level_and_its_arms_still(cli):
    sole = '<geom type="box" size=".1 .04 .02" pos=".02 0 -.03" mass=".4"/>'
    foot = f'<body name="{{0}}_foot" pos="0 0 -.3"><joint name="{{0}}_ankle" axis="0 1 0"/>{sole}</body>'
    legs = "".join(leg(name, 0, y, foot.format(name)) for name, y in [("left", 0.1), ("right", -0.1)])
    arm = '<body pos="0 .2 .3"><joint name="arm" axis="0 1 0"/><geom size=".04" pos="0 0 -.4"/></body>'
    env, _ = generate(cli, mjcf(f'<body><freejoint/><geom size=".1" pos="0 0 .2" mass="12"/>{legs}{arm}</body>'))
    start = at_start(env)
    assert len(labels(env)) == 8 and "arm" not in labels(env) and sorted(gait(env)["offsets"]) == [0, 0.5]
    for side in ("left", "right"):
        assert start.body(f"robot/{side}_foot").xmat[8] > 0.9999
        assert start.joint(f"robot/{side}_knee").xanchor[0] > start.joint(f"robot/{side}_hip").xanchor[0] + 0.05


def test_hexapod_that_lies_flat_stands_up_and_walks_on_tripods(cli):
    bone = '<geom type="capsule" size=".008" fromto="0 0 0 .1 0 0"/>'
    tibia = f'<body pos=".1 0 0"><joint axis="0 1 0" range="-2 2"/>{bone}</body>'
    femur = (
        f'<body pos=".1 0 0"><joint axis="0 0 1" range="-1 1"/><joint axis="0 1 0" range="-2 2"/>{bone}{tibia}</body>'
    )
    legs = "".join(f'<frame euler="0 0 {np.pi / 3 * (n + 0.5)}">{femur}</frame>' for n in range(6))
    env, _ = generate(cli, mjcf(f'<body><freejoint/><geom type="cylinder" size=".09 .02"/>{legs}</body>'))
    assert np.abs(np.diff(gait(env)["offsets"])).tolist() == [0.5] * 5
    act(env, 1)
    assert env.sim.qpos[:, 2].min() > 0.06


def test_planar_walker_is_sent_along_its_plane_only(cli):
    base = '<joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 0 1"/><joint axis="0 1 0"/>'
    legs = "".join(
        leg(name, 0, 0).replace(f'<joint name="{name}_roll" axis="1 0 0" range="-.7 .7"/>', "") for name in "ab"
    )
    env, _ = generate(cli, mjcf(f'<body pos="0 0 2">{base}<geom size=".1" pos="0 0 .2"/>{legs}</body>'))
    assert top_commands(env)[0] > 0.3 and top_commands(env)[1:] == [0, 0] and len(labels(env)) == 4
    assert feet(env)[:, 2] == pytest.approx([0.04] * 2, abs=6e-3) and sorted(gait(env)["offsets"]) == [0, 0.5]


def test_wheeled_legs_take_positions_and_speeds(cli):
    env, output = generate(cli, mjcf(quadruped(foot=wheel("{0}_wheel", "0 0 -.3"))))
    assert "on wheels" in output and [len(term.labels) for term in env.actions.terms.values()] == [12, 4]
    assert abs(at_start(env).joint("robot/fl_knee").qpos[0]) > 1 and top_commands(env)[1] == 0


@pytest.mark.parametrize("lying", [False, True], ids=["root with y up", "robot on its side"])
def test_root_that_is_not_z_up_is_turned(lying, cli):
    _, _, parts = quadruped().removesuffix("</body>").partition("<freejoint/>")
    y_up = f'<body euler="1.5707963 0 0"><freejoint/><frame euler="-1.5707963 0 0">{parts}</frame></body>'
    env, _ = generate(cli, mjcf(quadruped(root='euler="1.5707963 0 0"') if lying else y_up))
    act(env, 1)
    assert env.scene["robot"].data.projected_gravity_b[:, 2].max() < -0.99 and env.sim.qpos[:, 2].min() > 0.35


def test_welded_robot_with_legs_gets_a_hint(cli):
    _, output = generate(cli, mjcf(quadruped().replace("<freejoint/>", "")))
    assert "reaching" in output and "it has legs" in output and "floating=true" in output


def test_visual_shapes_stand_in_for_missing_collision_shapes(cli):
    env, output = generate(cli, mjcf(quadruped(), '<default><geom contype="0" conaffinity="0"/></default>'))
    assert "visual ones stand in" in output
    act(env, 1)
