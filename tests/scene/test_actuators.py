"""Actuators of every kind, against plain MuJoCo and closed forms."""

import json
from dataclasses import replace

import mujoco
import numpy as np
import pytest
import torch

from helpers import case, entity, passive_task, read_json, run_for, zeros
from mjfleet import (
    ActionTermCfg,
    ActuatorCfg,
    ConfigError,
    InitialStateCfg,
    Memory,
    MotorGroup,
    ObservationGroupCfg,
    ObservationTermCfg,
    RewardTermCfg,
    make_env,
)
from mjfleet import RandomizationTermCfg as Term
from mjfleet.env.task import Task

QUICK = ("fleet=inline", "fleet.num_envs=4", "algo.steps=4", "train.iterations=1", "logger=none", "run.dir=run")
ROTOR = """<mujoco><compiler angle="radian"/><option gravity="0 0 0" integrator="implicitfast"/>
  <worldbody><site name="post" pos="0 .3 0"/>
    <body name="rotor"><joint name="axle" range="-2 2" {joint}/><inertial pos="0 0 0" mass="1" diaginertia=".5 .5 .5"/>
      <site name="rim" pos=".2 0 0"/></body>
    <body name="idler" pos="1 0 0"><joint name="spare" armature="1"/><geom size=".01"/></body>
  </worldbody>
  <tendon><fixed name="belt" {tendon}><joint joint="axle" coef="2"/></fixed>
    <fixed name="both"><joint joint="axle" coef="1"/><joint joint="spare" coef="1"/></fixed></tendon>
  <actuator>{actuators}</actuator></mujoco>"""
AXLE = {"robot": {"joint_names": "axle"}}


def rotor_task(actuators="", action="ControlAction", params=None, joint="", tendon="", settings=None, **changes):
    robot = entity(ROTOR.format(actuators=actuators, joint=joint, tendon=tendon), **settings or {})
    return passive_task(robot, actions={"a": ActionTermCfg(action, params or {})}, **changes)


def rotor(*args, backend="pool", worlds=1, **options):
    env = make_env(rotor_task(*args, **options), worlds, backend)
    env.reset()
    return env


def test_export_holds_the_control_range(cli):
    assert cli("train", "--config-dir", case("control_range"), "task=arm", *QUICK)[0] == 0
    assert cli("export", "checkpoint=run")[0] == 0
    metadata = read_json("policy.json")
    assert metadata["actions"][0]["target_range"] == [[-0.4, 0.4]] == [metadata["actuators"][0]["ctrl_range"]]


def test_limit_on_the_joint_is_scaled_felt_and_exported(backend):
    for randomization, limit in (("default", 2.5), ("none", 5.0)):
        task = case("joint_effort", "rotor", f"randomization={randomization}")
        env = make_env(task, 2, backend)
        env.reset()
        step = env.step(zeros(env) + 1)
        assert (env.sim.qvel[:, 0] / env.dt).tolist() == pytest.approx([limit] * 2, rel=3e-3)  # the inertia is 1
        assert step.reward_terms[:, 0].tolist() == pytest.approx([limit**2] * 2, rel=5e-3)
    assert Task(task, 1).interface["actions"][0]["effort_limit"] == [5]


def test_joints_select_their_actuators():
    env = make_env(case("joint_names", "pair"), 1)
    env.reset()
    assert env.step(torch.tensor([[3.0, 1.0]])).reward_terms.item() == 1
    one = make_env(case("joint_names", "pair", "+task.actions.motors.params.robot.joint_names=leg"), 1)
    assert one.actions.terms["motors"].labels == ("leg",)


@pytest.mark.parametrize(
    ("actuators", "joint", "ctrl"),
    [
        ('<motor joint="axle" gear="-7"/>', "", [1]),
        ('<motor joint="axle" gear="3"/><motor joint="axle" gear="2"/>', "", [1, -0.5]),
        ('<position joint="axle" kp="40"/><velocity joint="axle" kv="3"/>', 'actuatorfrcrange="-1 4"', [1, -2]),
        ('<motor jointinparent="axle" gear="5" forcerange="-.5 .5"/>', "", [1]),
    ],
)
def test_torque_cost_is_of_what_the_joint_receives(actuators, joint, ctrl):
    env = rotor(actuators, joint=joint, rewards={"torque": RewardTermCfg("actuator_force_l2", AXLE)})
    data = mujoco.MjData(env.scene.model)
    data.ctrl[:] = ctrl
    mujoco.mj_step(env.scene.model, data, 4)
    cost = env.step(torch.tensor([ctrl], dtype=torch.float32)).reward_terms.item()
    assert cost == pytest.approx(data.qfrc_actuator[0] ** 2, rel=1e-5) and cost > 1


@pytest.mark.parametrize(
    ("actuators", "term", "selection", "message"),
    [
        ('<motor name="m" tendon="both"/>', "actuator_force_l2", {"joint_names": "axle"}, "'m' also moves spare"),
        ('<motor joint="axle"/>', "actuator_force_l2", {"joint_names": "spare"}, "no actuator drives spare"),
        ('<motor name="fan" site="rim"/>', "joint_vel_l2", {"actuator_names": "fan"}, "moves no hinge or slide"),
        ('<motor joint="axle"/>', "joint_vel_l2", {"body_names": "idler"}, "body_names would be ignored"),
        ('<motor joint="axle"/>', "lin_vel_z_l2", {"body_names": "idler"}, "reads the root"),
        ('<motor name="m" joint="axle"/>', "joint_vel_l2", {"joint_names": "spare", "actuator_names": "m"}, "differ"),
    ],
)
def test_selection_that_a_term_cannot_honour_is_refused(actuators, term, selection, message):
    with pytest.raises(ConfigError, match=f"task.rewards.cost.*{message}"):
        rotor(actuators, rewards={"cost": RewardTermCfg(term, {"robot": selection})})


@pytest.mark.parametrize(
    "actuators",
    [
        '<position joint="axle" kp="8" kv="2" gear="-3"/>',
        '<general joint="axle" gainprm="0.4" biastype="affine" biasprm="3 -80 -12"/>',
        '<position joint="axle" kp="80"/><velocity joint="axle" kv="12"/>',
        '<position joint="axle" kp="30" kv="5"/><position joint="axle" kp="10" kv="2" gear="2" timeconst=".02"/>',
        '<position joint="axle" kp="80" kv="12" delay="0.02" nsample="12"/>',
        '<dcmotor joint="axle" motorconst="1" resistance="1" input="position" controller="80 0 11" gear="1.2"/>',
    ],
)
def test_position_action_holds_and_reaches_angles_through_any_servo(actuators, backend):
    start = {"init_state": InitialStateCfg(joint_pos={"axle": 0.6})}
    env = rotor(actuators, "JointPositionAction", AXLE, settings=start, backend=backend)
    assert all(run_for(env, 0.008).qpos[0, 0].item() == pytest.approx(0.6, abs=1e-5) for _ in range(10))
    assert run_for(env, 1.5, -0.9).qpos[0, 0].item() == pytest.approx(-0.3, abs=2e-3)


@pytest.mark.parametrize(
    ("actuators", "added"),
    [
        ("", {"wheel": ActuatorCfg("axle", "velocity", kd=20)}),
        ('<velocity joint="axle" kv="2" gear="-4"/>', {}),
        ('<intvelocity joint="axle" kp="100" kv="10" gear="2" actrange="-9 9"/>', {}),
    ],
)
def test_velocity_action_reaches_speeds_through_any_servo(actuators, added, backend):
    settings = {"actuators": added, "init_state": InitialStateCfg(joint_pos={"axle": 0.6})}
    env = rotor(actuators, "JointVelocityAction", AXLE | {"scale": 2.0}, settings=settings, backend=backend)
    assert run_for(env, 0.2).qpos[0, 0].item() == pytest.approx(0.6, abs=1e-5)
    assert run_for(env, 0.8, -0.5).qvel[0, 0].item() == pytest.approx(-1, abs=5e-3)


def test_position_action_refuses_a_servo_whose_control_is_a_speed():
    with pytest.raises(ConfigError, match="'axle' has no position servo"):
        rotor('<intvelocity joint="axle" kp="9" actrange="-1 1"/>', "JointPositionAction", AXLE)


def test_incremental_action_adds_up_within_the_range_and_starts_anew():
    seen = {"actor": ObservationGroupCfg({"targets": ObservationTermCfg("joint_targets", {"action": "a"})})}
    servo, start = (
        '<position joint="axle" kp="80" kv="12" ctrlrange="-1 .75"/>',
        InitialStateCfg(joint_pos={"axle": 0.5}),
    )
    options = {"settings": {"init_state": start}, "observations": seen}
    env = rotor(servo, "IncrementalJointPositionAction", AXLE | {"scale": 0.1}, **options)
    shown = [env.step(zeros(env) + action).observations["actor"].item() for action in (0, 1, 5, 1, 1, -1)]
    assert shown == pytest.approx([0, 0.1, 0.2, 0.25, 0.25, 0.15], abs=1e-6)
    assert env.scene.ctrl.item() == pytest.approx(0.65) and env.reset()["actor"].item() == 0
    env = rotor(servo, "IncrementalJointPositionAction", AXLE | {"scale": 0.1, "relative_to": "position"}, **options)
    before = run_for(env, 0.1, -1).qpos[0, 0].item()
    assert before < 0.49 and run_for(env, env.dt, -1) and env.scene.ctrl.item() == pytest.approx(before - 0.1)


STRENGTH_CASES = {
    "motor": '<motor joint="axle" gear="3" ctrlrange="-.5 .5"/>',
    "position": '<position joint="axle" kp="9" kv="2" forcerange="-1 1"/>',
    "velocity": '<velocity joint="axle" kv="3"/>',
    "intvelocity": '<intvelocity joint="axle" kp="90" kv="1" actrange="-1 1"/>',
    "damper": '<damper joint="axle" kv="3" ctrlrange="0 1"/>',
    "cylinder": '<cylinder joint="axle" area="2" bias="1 -2 -1" timeconst=".05"/>',
    "muscle": '<muscle joint="axle" lengthrange="-2 2" force="30" fpmax="1e-9"/>',
    "dcmotor": '<dcmotor joint="axle" motorconst=".5" resistance="2"/>',
    "gripper": '<general tendon="belt" gainprm=".02" biastype="affine" biasprm="0 -100 -10"/>',
    "tendon limit": '<motor tendon="belt" gear="2"/><general tendon="belt" gainprm="90"/>',
    "site": '<motor site="rim" gear="0 4 0 0 0 0"/>',
}


@pytest.mark.parametrize("kind", STRENGTH_CASES)
def test_motor_strength_scales_the_force_of_any_actuator(kind, backend):
    """So a rotor with half the strength moves as one with twice the inertia does."""
    limit = 'actuatorfrcrange="-9 9"'
    terms = {"weak": Term("motor_strength", (0.5, 0.5))}
    # Warp's implicit integrator leaves out a muscle's dependence on speed, which MuJoCo's has.
    xml = ROTOR.format(actuators=STRENGTH_CASES[kind], joint="", tendon=limit).replace("implicitfast", "Euler")
    cfg = passive_task(entity(xml), actions={"a": ActionTermCfg("ControlAction")}, randomization=terms)
    env = make_env(cfg, 1, backend)
    env.reset()
    heavy = mujoco.MjModel.from_xml_string(xml.replace(".5 .5 .5", "1 1 1"))
    data = mujoco.MjData(heavy)
    data.qvel[0], data.ctrl[:], data.act[:] = 1.0, 0.8, env.scene.model.key("init").act
    env.sim.set_velocity(env.sim.all_ids, torch.tensor([[1.0, 0.0]], device=env.device))
    mujoco.mj_step(heavy, data, 40)
    assert abs(data.qvel[0] - 1) > 5e-3
    assert run_for(env, 0.08, 0.8).qvel[0, 0].item() == pytest.approx(data.qvel[0], abs=2e-5)


@pytest.mark.parametrize(
    ("before", "field", "after"),
    [
        ('<velocity joint="axle" kv="3"/>', "kd", '<velocity joint="axle" kv="6"/>'),
        (STRENGTH_CASES["gripper"], "kp", STRENGTH_CASES["gripper"].replace(".02", ".0012").replace("-100", "-6")),
        (STRENGTH_CASES["intvelocity"], "kp", STRENGTH_CASES["intvelocity"].replace("90", "6")),
    ],
)
def test_drawn_gain_is_that_of_a_model_written_with_it(before, field, after, backend):
    drawn = rotor(before, randomization={"gain": Term(field, (6, 6))}, backend=backend)
    written, nominal = (run_for(rotor(actuator), 0.04, 20).qvel for actuator in (after, before))
    assert abs(written - nominal).max() > 0.01
    np.testing.assert_allclose(run_for(drawn, 0.04, 20).qvel.cpu(), written, rtol=1e-4)


def test_orientation_servo_holds_and_turns_a_ball_joint():
    xml = """<mujoco><option gravity="0 0 0"/><worldbody><body><joint name="ball" type="ball"/><geom size=".1"/>
      <body><joint name="hinge" armature=".01"/><geom size=".01"/></body></body></worldbody>
      <actuator><orientation name="neck" joint="ball" kp="4" kv=".5" input="quat"/>
        <position name="jaw" joint="hinge" kp="1" kv=".2"/></actuator>
      <keyframe><key name="tilted" qpos=".8 .6 0 0 .3"/></keyframe></mujoco>"""
    cfg = passive_task(
        entity(xml, init_state=InitialStateCfg(keyframe="tilted")),
        actions={"a": ActionTermCfg("ControlAction", {"offset": "initial"})},
        rewards={"torque": RewardTermCfg("actuator_force_l2")},
        randomization={"weak": Term("motor_strength", (0.8, 1.2)), "gain": Term("kp", (0.9, 1.1), operation="scale")},
    )
    env = make_env(cfg, 1)
    env.reset()
    assert env.actions.terms["a"].labels == ("neck/0", "neck/1", "neck/2", "neck/3", "jaw")
    assert run_for(env, 0.2).qpos[0].tolist() == pytest.approx([0.8, 0.6, 0, 0, 0.3], abs=1e-5)
    action = torch.tensor([[-0.2, -0.6, 0.8, 0.0, 0.2]])
    assert env.step(action).reward_terms.item() > 1
    assert run_for(env, 2, action).qpos[0].tolist() == pytest.approx([0.6, 0, 0.8, 0, 0.5], abs=2e-3)
    with pytest.raises(ConfigError, match="backend=warp has no <orientation>"):
        make_env(cfg, 1, "warp")


def test_added_actuator_takes_nothing_from_the_files_defaults():
    defaults = '<default><general gear="9" dyntype="filter" dynprm="5" ctrlrange="0 .1" armature="3"/></default>'
    xml = ROTOR.format(actuators="", joint="", tendon="").replace("<worldbody>", f"{defaults}<worldbody>")
    (servo,) = make_env(passive_task(entity(xml, actuators={"a": ActuatorCfg("axle", kp=5)})), 1).scene.actuators
    assert (servo.gear, servo.kp, servo.dynamics, servo.ctrl_range[1]) == (1, 5, "none", np.inf)


class Pid:
    def __init__(self, env, motors: MotorGroup, memory: Memory, limit: float):
        self.motors, self.limit, self.dt = motors, limit, env.scene.model.opt.timestep
        self.integral = memory.zeros("integral", len(motors.joint_names))

    def __call__(self):
        motors = self.motors
        self.integral += (motors.target - motors.pos) * self.dt
        torque = motors.kp * (motors.target - motors.pos) + motors.gain("ki") * self.integral - motors.kd * motors.vel
        return torque.clamp(-self.limit, self.limit)


def pid_task(**changes):
    law = ActuatorCfg("axle", "custom", kp=20, kd=4, func=Pid, params={"limit": 8}, gains={"ki": 30}, **changes)
    terms = {"ki": Term("law_gain", (0.5, 2), operation="scale", gain="ki"), "kd": Term("pd_kd", (3, 5))}
    return rotor_task("", "JointPositionAction", AXLE, settings={"actuators": {"pid": law}}, randomization=terms)


def test_own_control_law_runs_before_each_substep_with_its_state_and_drawn_gains(backend):
    env = make_env(pid_task(), 4, backend)
    for _ in range(2):
        env.reset()
        drawn = env.randomizer.episode_columns(env.sim.all_ids)
        ki, kd = 30 * drawn["param/ki"].cpu().numpy(), drawn["param/kd"].cpu().numpy()
        angle, speed, integral = np.zeros((3, 4))
        for _ in range(200):
            integral += (0.5 - angle) * 0.002
            speed += 0.002 * np.clip(20 * (0.5 - angle) + ki * integral - kd * speed, -8, 8) / 0.5
            angle += 0.002 * speed
        run_for(env, 0.2, 0.5)
        moved = make_env(pid_task(), 4, backend)
        moved.restore(env.snapshot())
        for either in (env, moved):
            np.testing.assert_allclose(run_for(either, 0.2, 0.5).qpos[:, 0].cpu(), angle, atol=1e-4)
    assert np.ptp(angle) > 1e-3
    described = json.loads(json.dumps(Task(pid_task(), 1).interface, allow_nan=False))["actuators"][0]["law"]
    assert described["func"].endswith("Pid") and described["gains"] == {"ki": 30}


def test_bad_control_law_is_refused():
    law = ActuatorCfg("axle", "custom", func=lambda env, motors: motors.pos[:, 0])
    with pytest.raises(ConfigError, match=r"scene.entities.robot.actuators.mine: returns \(3,\)"):
        rotor(settings={"actuators": {"mine": law}})
    with pytest.raises(ConfigError, match="'axle', which is not under a law with the gain 'kj'"):
        Task(replace(pid_task(), randomization={"k": Term("law_gain", (1, 2), gain="kj")}), 1)
