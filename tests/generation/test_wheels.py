"""`new` on robots with wheels."""

import numpy as np
import pytest

import mjfleet
from helpers import ROOT
from made_robots import CORNERS, chassis, generate, labels, swivel, top_commands, travel, wheel

ROVER = ROOT / "tests/data/cases/wheels/rover.urdf"


def test_rover_drives_at_full_action(cli):
    env, _ = generate(cli, ROVER, "floating=true")
    assert top_commands(env) == [1.0, 0.0, 1.0]
    assert travel(env, 3, 1.0)[0] == pytest.approx([3.0] * 4, rel=0.1)


def test_welded_rover_gets_a_hint(cli):
    assert "it has wheels" in generate(cli, ROVER)[1]


def test_caster_is_left_free_and_mirrored_wheels_drive_the_same_way(cli):
    wheels = wheel("left", ".1 .2 0") + wheel("right", ".1 -.2 0", axis="0 -1 0")
    env, _ = generate(cli, chassis(wheels + swivel("fork", "-.2 0 0", wheel("caster", "-.03 0 -.035", radius=0.045))))
    assert labels(env) == ["left", "right"] and env.scene.model.nu == 2
    assert travel(env, 2, 1.0)[0].min() > 1.5


def test_car_steers_by_position(cli):
    front = "".join(
        swivel(f"steer{y}", f".2 {y} 0", wheel(f"front{y}", "0 0 0"), 'range="-.5 .5"') for y in (0.2, -0.2)
    )
    env, _ = generate(cli, chassis(front + wheel("left", "-.2 .2 0") + wheel("right", "-.2 -.2 0")))
    assert labels(env)[:2] == ["steer0.2", "steer-0.2"] and top_commands(env)[1] == 0
    turn = travel(env, 2, [0.6, 0.6, 1, 1, 1, 1])[2]
    assert turn == pytest.approx([2 * np.tan(0.3) / 0.4] * 4, rel=0.35)  # a bicycle's, over 2 m


def test_swerve_drive_is_sent_sideways(cli):
    modules = [swivel(f"{n}_steer", f"{0.2 * x} {0.25 * y} 0", wheel(n, "0 0 0")) for n, (x, y) in CORNERS.items()]
    env, _ = generate(cli, chassis("".join(modules)))
    assert len(labels(env)) == 8 and top_commands(env)[1] > 0


def test_mobile_manipulator_holds_its_arm(cli):
    wheels = "".join(wheel(name, f"{0.2 * x} {0.2 * y} 0") for name, (x, y) in CORNERS.items())
    arm = '<body pos="0 0 .1"><joint name="arm" axis="0 1 0"/><geom size=".04" pos=".3 0 0"/></body>'
    env, _ = generate(cli, chassis(wheels + arm))
    assert labels(env) == list(CORNERS) and travel(env, 2, 1.0)[0].min() > 1.5
    assert env.sim.qpos[:, -1].abs().max() < 0.05


def test_own_velocity_servos_bound_the_commands(cli):
    wheels = "".join(wheel(name, f"{0.2 * x} {0.2 * y} 0") for name, (x, y) in CORNERS.items())
    servos = "".join(f'<velocity joint="{name}" kv="1" ctrlrange="-5 5"/>' for name in CORNERS)
    env, _ = generate(cli, chassis(wheels).replace("</mujoco>", f"<actuator>{servos}</actuator></mujoco>"))
    assert 0.2 < top_commands(env)[0] < 5 * 0.08 and env.scene.model.actuator_gainprm[:, 0].tolist() == [1] * 4


def test_skid_without_friction_stays_so_under_randomization(cli):
    skid = '<geom name="skid" size=".03" pos="-.2 0 -.05" friction="0"/>'
    generate(cli, chassis(wheel("left", ".1 .2 0") + wheel("right", ".1 -.2 0") + skid))
    env = mjfleet.make_env(mjfleet.load_task("bot", config_dir="mine"), 4)
    env.reset()
    assert travel(env, 2, 1.0)[0].min() > 1.7 and cli("check", "--config-dir", "mine", "task=bot")[0] == 0
