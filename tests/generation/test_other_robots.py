"""`new` on robots that fly, swim or slide, and on scenes."""

from pathlib import Path

import pytest
import torch

from helpers import ROOT, read_metrics, zeros
from made_robots import CORNERS, act, at_start, generate, labels, mjcf, quadruped, top_commands, wheel
from robot_files import write


@pytest.mark.parametrize("key", ['<keyframe><key name="hover" qpos="0 0 .3 1 0 0 0" ctrl="3 3 3 3"/></keyframe>', ""])
def test_quadrotor_hovers_at_zero_action(key, cli):
    sites = "".join(f'<site name="{name}" pos="{0.15 * x} {0.15 * y} 0"/>' for name, (x, y) in CORNERS.items())
    rotors = [f'<motor site="{n}" gear="0 0 1 0 0 {0.02 * x * y}" ctrlrange="0 13"/>' for n, (x, y) in CORNERS.items()]
    body = f'<body><freejoint/><geom type="box" size=".1 .1 .03" pos=".015 0 0" mass="1.2"/>{sites}</body>'
    env, output = generate(cli, mjcf(body, f"<actuator>{''.join(rotors)}</actuator>{key}"))
    act(env, 2)
    front, rear = (1.2 * 9.81 / 4 * share for share in (1.1, 0.9))  # the centre of mass is a tenth of an arm ahead
    assert "hover" in output and env.scene.ctrl[0].tolist() == pytest.approx([front, front, rear, rear], rel=1e-4)
    assert (env.sim.qpos[:, :3].numpy() - at_start(env).qpos[:3]) == pytest.approx(0, abs=0.01)
    extra = 0.5 / torch.tensor(env.actions.terms["controls"].describe()["scale"])  # N on each rotor
    extra *= torch.tensor([1.1, 1.1, 0.9, 0.9])
    steps = next(n for n in range(1, 200) if env.step(zeros(env) + extra).endings)
    climb = 4 * 0.5 / 1.2  # m/s^2
    assert steps * env.dt == pytest.approx((2 * 1.5 / climb) ** 0.5, abs=0.03)  # it ends 1.5 m above the start


def test_rotor_that_lags_is_up_to_speed_at_the_start(cli):
    rotor = '<actuator><general site="hub" gear="0 0 1 0 0 0" gainprm="20" dyntype="filter" dynprm=".1"/></actuator>'
    env, _ = generate(cli, mjcf('<body><freejoint/><geom size=".1" mass="1"/><site name="hub"/></body>', rotor))
    act(env, 1)
    assert at_start(env).act == pytest.approx([9.81 / 20], rel=1e-4) and env.sim.qvel.abs().max() < 1e-3


def test_drone_without_thrust_is_refused(cli):
    blades = "".join(wheel(name, f"{0.3 * x} {0.3 * y} .05", axis="0 0 1") for name, (x, y) in CORNERS.items())
    blades = blades.replace('type="cylinder" size="0.08 .02"', 'type="box" size=".1 .01 .002"')
    write("bot.xml", mjcf(f'<body><freejoint/><geom size=".05"/>{blades}</body>'))
    code, output = cli("new", "model=bot.xml", "out=mine")
    assert code == 2 and "propellers" in output and "<motor site=" in output


def test_small_fish_gets_small_commands_and_no_ground(cli):
    fin = '<geom type="ellipsoid" size=".025 .001 .02" pos="-.025 0 0"/>'
    tail = f'<body pos="-.05 0 0"><joint name="tail" axis="0 0 1" damping="2e-5"/>{fin}</body>'
    body = f'<body><freejoint/><geom type="ellipsoid" size=".05 .005 .03"/>{tail}</body>'
    water = '<option density="1000" gravity="0 0 0"/><actuator><position joint="tail" kp="5e-4"/></actuator>'
    env, _ = generate(cli, mjcf(body, water))
    assert 0.01 < max(top_commands(env)[:2]) < 0.2 and env.cfg.scene.terrain is None and not env.cfg.terminations


def test_puck_on_tendons_trains_along_both_slides(cli):
    env, _ = generate(cli, ROOT / "tests/data/cases/no_hinges/puck.xml")
    x, y, turn = top_commands(env)
    assert 0.5 < x == y <= 1 and turn == 0 and len(labels(env)) == 2  # 1 N against 1 N s/m
    task = ("--config-dir", "mine", "task=puck")
    assert cli("check", *task)[0] == 0
    quick = ("fleet=inline", "fleet.num_envs=64", "train.iterations=25", "task.episode_length_s=1", "logger=none")
    assert cli("train", *task, *quick, "run.dir=run")[0] == 0
    errors = [row["metrics/lin_vel_error"] for row in read_metrics("run") if "metrics/lin_vel_error" in row]
    assert errors[-1] < 0.7 * errors[0]


@pytest.mark.parametrize(
    ("scene", "text", "name"),
    [
        ("scene.xml", '<mujoco><include file="look.xml"/><include file="rex.xml"/></mujoco>', "rex"),
        ("scene_mjx.xml", '<mujoco><include file="rex.xml"/></mujoco>', "rex"),
        ("scene.xml", mjcf(quadruped()), "acme_rex"),
    ],
    ids=["after other includes", "variant", "all in one file"],
)
def test_scene_is_named_after_its_robot(scene, text, name, cli):
    write("acme_rex/look.xml", "<mujoco><visual/></mujoco>")
    write("acme_rex/rex.xml", mjcf(quadruped()))
    env, output = generate(cli, write(f"acme_rex/{scene}", text))
    assert env.cfg.name == name and f"task={name}\n" in output and Path(f"mine/task/{name}.yaml").is_file()


@pytest.mark.parametrize(
    ("before", "qpos"),
    [
        ('<body name="first"><freejoint/><geom size=".1"/></body>', "5 0 0 1 0 0 0"),
        ('<body name="first" mocap="true"/>', ""),
    ],
)
def test_bodies_before_the_robot_are_left_out_and_the_keyframe_is_kept(before, qpos, cli):
    pose = [0, 0, 0.41, 1, 0, 0, 0, *[0, 0.9, -1.8] * 4]
    key = f'<keyframe><key name="home" qpos="{qpos} {" ".join(map(str, pose))}"/></keyframe>'
    env, output = generate(cli, mjcf(before + quadruped(), key))
    assert "leaves out first" in output and at_start(env).qpos.tolist() == pose
