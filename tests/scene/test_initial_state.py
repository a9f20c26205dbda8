"""Where episodes start, and the goals that they get."""

import mujoco
import numpy as np
import pytest
import torch

from helpers import CASES, case, entity, passive_task, run_for
from mjfleet import (
    ActionTermCfg,
    ActuatorCfg,
    CommandTermCfg,
    EntityCfg,
    EventTermCfg,
    InitialStateCfg,
    SceneBuilder,
    SceneCfg,
    SiteCfg,
    make_env,
)

HOME = InitialStateCfg(keyframe="home")
JOINTS = {"joints": ActionTermCfg("JointPositionAction")}
SHAKE = {"joints": EventTermCfg("ResetJoints", {"position": (-0.3, 0.3), "velocity": (-1, 1)})}


def started(robot, worlds=1, backend="pool", **changes):
    env = make_env(passive_task(robot, **changes), worlds, backend)
    env.reset()
    return env


def equality_errors(env):
    model, data, errors = env.scene.model, mujoco.MjData(env.scene.model), []
    for qpos, qvel in zip(env.sim.qpos.cpu(), env.sim.qvel.cpu(), strict=True):
        data.qpos[:], data.qvel[:] = qpos, qvel
        mujoco.mj_forward(model, data)
        errors.append([np.abs(rows[: data.ne]).max() for rows in (data.efc_pos, data.efc_vel)])
    return np.max(errors, axis=0)


@pytest.mark.parametrize(
    ("start", "angle"), [(HOME, 1.2), (InitialStateCfg(joint_pos={"elbow": -1}, keyframe="home"), -1)]
)
def test_servo_with_an_activation_stays_where_it_starts(start, angle, backend):
    env = started(EntityCfg(CASES / "servo_activation/arm.xml", init_state=start), 1, backend, actions=JOINTS)
    for _ in range(2):
        assert max(abs(run_for(env, env.dt).qpos.item() - angle) for _ in range(30)) < 1e-5
        run_for(env, 0.1, 1.0)
        env.reset()


@pytest.mark.parametrize(("gravity", "target"), [(-10, 0.4), (0, 0.3)])
def test_keyframes_own_target_is_kept_where_it_holds_the_pose(gravity, target):
    xml = f"""<mujoco><option gravity="0 0 {gravity}"/>
      <worldbody><body><joint name="lift" type="slide"/><geom size=".1" mass="1"/></body></worldbody>
      <actuator><position joint="lift" kp="100" kv="5"/></actuator>
      <keyframe><key name="home" qpos=".3" ctrl=".4"/></keyframe></mujoco>"""
    env = started(entity(xml, init_state=HOME), actions=JOINTS)
    assert run_for(env, 0.5).qpos.item() == pytest.approx(0.3, abs=1e-6)
    assert env.scene.ctrl.item() == pytest.approx(target)


def palletizer(**joint_pos):
    servos = {"all": ActuatorCfg("shoulder|roll", kp=200, kd=10, armature=0.01)}
    start, sites = InitialStateCfg(joint_pos=joint_pos), {"tip": SiteCfg("tip")}
    return EntityCfg(CASES / "mimic/palletizer.urdf", actuators=servos, init_state=start, sites=sites)


@pytest.mark.parametrize("stated", [{"shoulder": 0.8}, {"level": -0.8}, {"shoulder": 0.8, "level": 0.1}])
def test_mimic_joint_starts_where_its_leader_puts_it(stated, caplog):
    env = started(palletizer(**stated))
    assert env.sim.qpos[0].tolist() == pytest.approx([0.8, -0.8, 0])
    assert ("an equality puts level at -0.8" in caplog.text) == (len(stated) == 2)
    assert run_for(env, env.dt).qvel.abs().max() < 0.5


def test_goals_lie_where_the_mechanism_can_go():
    hand = {"name": "robot", "site_names": "tip"}
    env = started(palletizer(shoulder=0.8), 500, commands={"goal": CommandTermCfg("ReachableGoal", {"hand": hand})})
    x, _, z = env.commands["goal"].value.T
    torch.testing.assert_close(torch.hypot(x - 0.3, z - 0.5), torch.full((500,), 0.4))  # the tool stays level
    assert torch.atan2(0.5 - z, x - 0.3).aminmax() == pytest.approx((0.3, 1.3), abs=0.02)


def test_goals_keep_to_the_control_range_and_out_of_obstacles():
    xml = """<mujoco><compiler angle="radian"/><worldbody><geom size=".1" pos="0.8776 0.4794 0"/>
      <body><joint name="yaw"/><geom size=".01" pos="1 0 0"/><site name="tip" pos="1 0 0"/></body></worldbody>
      <actuator><position joint="yaw" gear="2" ctrlrange="-.4 2"/></actuator></mujoco>"""
    goal = CommandTermCfg("ReachableGoal", {"hand": {"name": "robot", "site_names": "tip"}})
    x, y, _ = started(entity(xml), 500, commands={"goal": goal}).commands["goal"].value.T
    assert torch.atan2(y, x).aminmax() == pytest.approx((-0.2, 0.39), abs=0.01)


CHAIN = """<mujoco><compiler angle="radian"/><default><geom size=".02" contype="0"/><joint axis="0 1 0"/></default>
  <worldbody><body name="crank"><joint name="a"/><geom/>
    <body name="rod" pos="0 0 .2"><joint name="b" range="-.25 .9"/><geom/>
      <body name="rocker" pos=".4 0 .1"><joint name="c"/><geom/></body></body></body></worldbody>
  <tendon><fixed name="t"><joint joint="b" coef="1"/><joint joint="c" coef="-2"/></fixed></tendon>
  <equality>{}</equality><actuator><position joint="a"/></actuator></mujoco>"""


@pytest.mark.parametrize(
    "equalities",
    [
        '<joint joint1="c" joint2="b" polycoef=".1 -1"/><joint joint1="b" joint2="a" polycoef="0 2"/>',
        '<joint joint1="a" joint2="b" polycoef="0 .5"/><tendon tendon1="t"/>',
        '<joint joint1="b" joint2="a" polycoef="0 1 2"/>',
        '<connect body1="rocker" anchor="0 0 -.3"/>',
    ],
    ids=["chain", "driven follower", "polynomial", "four-bar"],
)
def test_resets_keep_to_equalities_and_ranges(equalities, backend):
    start = InitialStateCfg(joint_pos={"a": 0.1})
    assert equality_errors(env := started(entity(CHAIN.format(equalities), init_state=start)))[0] < 1e-6
    assert env.sim.qpos[0, 0].item() == pytest.approx(0.1)
    env = started(entity(CHAIN.format(equalities), init_state=start), 32, backend, events=SHAKE)
    assert equality_errors(env).max() < 1e-5
    assert env.sim.qpos[:, 0].std() > 0.08 and env.sim.qvel[:, 0].std() > 0.3 and env.sim.qpos[:, 1].min() > -0.2501


@pytest.mark.parametrize("file", ["agility_cassie/cassie.xml", "robotiq_2f85/2f85.xml"])
def test_real_linkages_start_closed(robots, file):
    start = HOME if "cassie" in file else InitialStateCfg(joint_pos={"right_driver_joint": 0.4})
    env = started(EntityCfg(robots / file, init_state=start), 16, events=SHAKE)
    assert equality_errors(env)[0] < 1e-3 and env.sim.qpos.std(dim=0).max() > 0.05


def test_freed_root_is_where_the_file_has_it():
    with_keyframe, without = (
        started(case("freed_root", "bot", *more).scene).sim.qpos[0]
        for more in ([], ["scene.entities.robot.init_state.keyframe=null"])
    )
    assert with_keyframe[:7].tolist() == without[:7].tolist() == pytest.approx([0, 0, 0.7, 0.5**0.5, 0.5**0.5, 0, 0])
    assert with_keyframe[7].item() == pytest.approx(0.3)


def test_free_bodies_and_velocities_turn_with_their_entity():
    thrown = """<mujoco><worldbody>{}<body pos="1 0 0"><freejoint/><geom size=".1"/></body></worldbody>
      <keyframe><key name="home" qvel="2 0 0 3 0 0"/></keyframe></mujoco>"""
    quarter = InitialStateCfg(pos=(0, 0, 5), rot=(1, 0, 0, 1), keyframe="home")
    on_a_table = started(entity(thrown.format('<body><geom size=".1"/></body>'), init_state=quarter))
    assert on_a_table.sim.qpos[0, :3].tolist() == pytest.approx([0, 1, 5], abs=1e-6)
    turn = {"root": EventTermCfg("ResetRoot", {"pose": {"yaw": (np.pi / 2, np.pi / 2)}})}
    for env in (on_a_table, started(entity(thrown.format(""), init_state=HOME), events=turn)):
        assert env.sim.qvel[0].tolist() == pytest.approx([0, 2, 0, 3, 0, 0], abs=1e-6)


@pytest.mark.parametrize(
    "tie", ['<weld body1="box" body2="handle"/>', '<connect body1="box" body2="handle" anchor="0 0 .2"/>']
)
def test_mocap_body_is_where_the_keyframe_has_it(tie, backend):
    xml = f"""<mujoco><worldbody><body name="box"><freejoint/><geom size=".1"/></body>
      <frame pos="0 0 .1"><body name="handle" mocap="true" pos="0 0 .1" euler="0 0 90"/></frame></worldbody>
      <equality>{tie}</equality>
      <keyframe><key name="home" qpos="1 0 2 1 0 0 0" qvel=".2 0 0 0 0 0" mpos="1 0 2.2"/></keyframe></mujoco>"""
    env, model = started(entity(xml, init_state=HOME), 1, backend), mujoco.MjModel.from_xml_string(xml)
    SceneBuilder(SceneCfg({"robot": entity(xml, init_state=HOME)})).to_zip("scene.zip")
    for plain in (model, mujoco.MjSpec.from_zip("scene.zip").compile()):
        data = mujoco.MjData(plain)
        mujoco.mj_resetDataKeyframe(plain, data, 0)
        data.qvel[:] = env.scene.model.key("init").qvel
        mujoco.mj_step(plain, data, 100)
        env.reset()
        np.testing.assert_allclose(run_for(env, 0.2).qpos[0].cpu(), data.qpos, atol=1e-4)


def test_equality_can_be_switched_off():
    xml = CHAIN.format('<joint joint1="b"/><joint name="other" joint1="c"/>')
    assert started(entity(xml, inactive_equalities="_equality0")).scene.model.eq_active0.tolist() == [False, True]
