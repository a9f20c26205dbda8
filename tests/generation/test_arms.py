"""`new` on robots with a fixed base."""

from pathlib import Path

import pytest

import mjfleet
from helpers import ROOT
from made_robots import act, at_start, generate, labels, mjcf

CASES = ROOT / "tests/data/cases"
BONE = '<geom type="capsule" size=".02" fromto="0 0 0 .3 0 0"/>'


def arm(elbow="", hand=""):
    hand = f'<body name="hand" pos=".3 0 0"><joint name="wrist" axis="0 1 0"/>{BONE}{hand}</body>'
    forearm = f'<body name="forearm" pos=".3 0 0"><joint name="elbow" axis="0 1 0" {elbow}/>{BONE}{hand}</body>'
    return f'<body name="upper" pos="0 0 1"><joint name="shoulder" axis="0 1 0"/>{BONE}{forearm}</body>'


def test_servo_with_activation_stays_at_its_keyframe(cli):
    env, _ = generate(cli, CASES / "servo_activation/arm.xml")
    for _ in range(25):
        act(env, env.dt)
        assert (env.sim.qpos - 1.2).abs().max() < 0.06  # a reset moves it by up to 0.05


def test_follower_has_no_action_and_every_goal_can_be_reached(cli):
    assert labels(generate(cli, CASES / "mimic/palletizer.urdf")[0]) == ["shoulder", "roll"]
    raised = "+scene.entities.robot.init_state.joint_pos.shoulder=0.8"
    env = mjfleet.make_env(mjfleet.load_task("palletizer", [raised], "mine"), 64)
    env.reset()
    assert at_start(env).qpos[:2] == pytest.approx([0.8, -0.8])
    x, _, z = env.commands["goal"].value.T  # the boom is 0.4 m long, and the tool of 0.3 m stays level
    assert (x - 0.3).hypot(z - 0.5).tolist() == pytest.approx([0.4] * 64, abs=1e-3)


def test_first_joint_turns_although_it_sits_in_its_base(cli):
    env, _ = generate(cli, CASES / "base_jam/arm.urdf")
    act(env, 1.5, [1.0, 0.0])
    assert env.sim.qpos[:, 0].tolist() == pytest.approx([0.5] * 4, abs=0.01)


def test_overlapping_links_are_excluded_in_a_line_that_can_be_deleted(cli):
    env, output = generate(cli, mjcf(arm(hand='<geom size=".05" pos="-.45 0 .04"/>')))
    assert "overlap" in output and at_start(env).ncon == 0
    file = Path("mine/task/bot.yaml")
    assert "        - [upper, hand] # by 30.0 mm\n" in file.read_text()
    file.write_text(file.read_text().replace("- [upper, hand]", "[]"))
    assert at_start(mjfleet.make_env(mjfleet.load_task("bot", config_dir="mine"), 1)).ncon == 1


@pytest.mark.parametrize("actuators", ["", '<actuator><position joint="finger" kp="50"/></actuator>'])
def test_mocap_weld_is_switched_off_and_locked_slides_are_not_driven(actuators, cli):
    slides = "".join(f'<joint type="slide" axis="{axis}" damping="1e11"/>' for axis in ("1 0 0", "0 1 0", "0 0 1"))
    finger = '<body pos=".35 0 0"><joint name="finger" type="slide" range="0 .04"/><geom size=".01"/></body>'
    world = f'<body name="handle" mocap="true" pos=".6 0 1"/><body>{slides}<geom size=".1"/>{arm(hand=finger)}</body>'
    env, _ = generate(cli, mjcf(world, f'<equality><weld body1="handle" body2="hand"/></equality>{actuators}'))
    assert labels(env) == ["shoulder", "elbow", "wrist", "finger"]
    act(env, 1.5, [-1.0, 0, 0, 0])
    assert env.sim.qpos[:, 3].tolist() == pytest.approx([-0.5] * 4, abs=0.05)


@pytest.mark.parametrize(
    ("elbow", "equality"),
    [('range="0 1e-5"', ""), ("", '<joint joint1="elbow"/>'), ("", '<weld body1="upper" body2="forearm"/>')],
    ids=["no range", "joint equality", "weld"],
)
@pytest.mark.parametrize("kind", [None, "position", "motor"])
def test_locked_joint_is_not_driven(elbow, equality, kind, cli):
    actuators = "".join(f'<{kind} joint="{joint}"/>' for joint in ("shoulder", "elbow", "wrist") if kind)
    model = mjcf(arm(elbow), f"<equality>{equality}</equality><actuator>{actuators}</actuator>")
    assert labels(generate(cli, model)[0]) == ["shoulder", "wrist"]


def test_torque_motors_become_servos_of_the_same_strength(cli):
    motors = "".join(f'<motor joint="{j}" gear="10" ctrlrange="-2 2"/>' for j in ("shoulder", "elbow", "wrist"))
    env, output = generate(cli, mjcf(arm(), f"<actuator>{motors}</actuator>"))
    assert "same force limits" in output and env.scene.model.actuator_forcerange.tolist() == [[-20, 20]] * 3
    act(env, 2)
    assert env.sim.qpos.abs().max() < 0.05


@pytest.mark.parametrize("trait", ['ctrlrange="-5 20"', 'dyntype="filter" dynprm=".1"', 'armature=".1"'])
def test_motor_that_a_servo_could_not_stand_for_is_kept(trait, cli):
    motors = "".join(f'<general joint="{joint}" {trait}/>' for joint in ("shoulder", "elbow", "wrist"))
    env, _ = generate(cli, mjcf(arm(), f"<actuator>{motors}</actuator>"))
    assert list(env.actions.terms) == ["controls"] and not env.scene.model.actuator_biasprm.any()


def test_bad_inertia_is_repaired_in_a_visible_line_unless_forbidden(cli):
    model = mjcf(arm(hand='<inertial pos="0 0 0" mass="1" diaginertia=".1 .01 .01"/>'))
    assert "repair_inertias" in generate(cli, model)[1]
    assert "repair_inertias: true" in Path("mine/task/bot.yaml").read_text()
    code, output = cli("new", "model=bot.xml", "out=other", "repair_inertias=false")
    assert code == 2 and "triangle" in output


def test_torque_arm_keeps_its_tendon_gripper_and_reaches_with_the_hand(cli):
    finger = '<body pos=".35 0 0"><joint name="finger" type="slide" range="0 .04"/><geom size=".01"/></body>'
    motors = "".join(f'<motor joint="{joint}" ctrlrange="-20 20"/>' for joint in ("shoulder", "elbow", "wrist"))
    rest = f"""<tendon><fixed name="grip"><joint joint="finger" coef="1"/></fixed></tendon>
      <actuator>{motors}<motor name="grip" tendon="grip"/></actuator>
      <keyframe><key name="home" qpos="0 .3 0 0" ctrl="1 2 3 -.5"/></keyframe>"""
    env, output = generate(cli, mjcf(arm(hand=finger), rest))
    assert labels(env) == ["shoulder", "elbow", "wrist"] and "and not grip" in output
    assert at_start(env).ctrl.tolist() == [-0.5, 0, 0.3, 0] and env.scene["robot"].names["site"] == ("hand_point",)


def test_hand_that_hangs_on_a_mocap_handle_gets_a_fixed_base(cli):
    world = f'<body name="handle" mocap="true"/><body name="palm"><freejoint/><geom size=".1"/>{arm()}</body>'
    env, output = generate(cli, mjcf(world, '<equality><weld body1="handle" body2="palm"/></equality>'))
    assert "reaching" in output and env.scene.model.nq == 3 and labels(env) == ["shoulder", "elbow", "wrist"]


def test_gantry_without_actuators_reaches(cli):
    slides = "".join(f'<joint type="slide" axis="{axis}" range="-.3 .3"/>' for axis in ("1 0 0", "0 1 0"))
    env, output = generate(cli, mjcf(f'<body>{slides}<geom size=".05"/></body>'))
    act(env, 1, [0.4, -0.4])
    assert "reaching" in output and env.sim.qpos[0].tolist() == pytest.approx([0.2, -0.2], abs=0.005)
