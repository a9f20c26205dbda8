"""What `check` and `train` say of tasks with faults."""

import pytest

from robot_files import write

TASK = """# @package _global_
scene: {entities: {robot: {file: arm.xml}}}
task:
  actions: {joints: {func: JointPositionAction}}
  observations: {actor: {terms: {pos: {func: joint_pos_rel}}}}
"""
ARM = """<mujoco><compiler angle="radian"/><option integrator="implicitfast" timestep=".005" {option}/>
  <default><joint axis="0 1 0" armature=".02"/><geom size=".04" mass=".2"/></default>
  <worldbody><body name="base" pos="0 0 1"><geom/>
    <body name="upper"><joint name="shoulder"/><geom pos=".1 0 0"/>
      <body name="lower" pos=".2 0 0"><joint name="elbow" {elbow}/>
        <geom name="tip" pos="{tip} 0 0"/></body></body></body>
    <body name="handle" mocap="true"/>{world}</worldbody><equality>{equality}</equality>
  <actuator><position joint="shoulder" kp="{kp}" kv="1"/><position joint="elbow" kp="20" kv="1" {servo}/></actuator>
</mujoco>"""
SOUND = {"option": "", "elbow": "", "tip": 0.1, "world": "", "equality": "", "kp": 50, "servo": ""}


def check(cli, *overrides, command="check", **changes):
    write("mine/arm.xml", ARM.format(**SOUND | changes))
    write("mine/task/arm.yaml", TASK)
    return cli(command, "--config-dir", "mine", "task=arm", *overrides)


def test_sound_task_is_stable_and_gets_no_advice(cli):
    code, output = check(cli)
    assert code == 0 and ": stable." in output and "Faults" not in output and "Advice" not in output


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"servo": 'ctrlrange="2 3"'}, "elbow does nothing: -1 and 1 have the same effect"),
        ({"servo": 'group="1"', "option": 'actuatorgroupdisable="1"', "tip": 0}, "elbow does nothing"),
        ({"elbow": 'range="0 1e-6"'}, "elbow does nothing: between -1 and 1, robot/elbow moves by only"),
        ({"equality": '<joint joint1="elbow"/>'}, "elbow does nothing"),
        ({"equality": '<weld body1="handle" body2="lower"/>'}, "shoulder does nothing"),
        ({"tip": -0.125}, 'Add ["base", "lower"] to scene.entities.robot.exclude_contacts'),
        ({"kp": 2}, "the pose does not hold: robot/shoulder has moved by 0.3"),
    ],
    ids=["control range", "disabled", "no range", "locked", "welded", "overlap", "sags"],
)
def test_fault_is_named_and_the_task_is_not_called_stable(changes, message, cli):
    code, output = check(cli, **changes)
    assert code == 0 and message in output and ": stable" not in output, output


def test_every_idle_term_is_named_before_the_refusal(cli):
    terms = "+task.randomization={a:{field:payload,names:base,range:[0,1]},b:{field:gravity,axes:[y],range:[0,1]}}"
    code, output = check(cli, terms)
    assert code == 2 and all(f" - task.randomization.{name}: it has no effect" in output for name in "ab")


def test_range_that_the_floor_hides_in_part_and_slow_settings_get_advice(cli):
    friction = "+task.randomization.grip={field:geom_friction,names:tip,range:[0.4,1.5]}"
    slow = ("+scene.option={timestep:0.002,cone:elliptic,integrator:rk4}", "+task.substeps=10")
    code, output = check(cli, friction, *slow, world='<geom type="plane" size="0 0 1"/>')
    fixes = ("timestep=0.005 ++task.substeps=4", "cone=pyramidal", "integrator=implicitfast", "grip, in the lowest")
    assert code == 0 and all(fix in output for fix in fixes), output


def test_train_names_overlaps_and_a_range_that_is_hidden_in_part(cli, caplog):
    quick = ("fleet=inline", "fleet.num_envs=4", "train.iterations=1", "logger=none")
    friction = "+task.randomization.grip={field:geom_friction,names:tip,range:[0.4,1.5]}"
    assert check(cli, *quick, friction, command="train", tip=-0.125)[0] == 0
    assert "grip, in the lowest quarter of its range" in caplog.text
    assert "robot/base and robot/lower start 5.0 mm inside each other" in caplog.text
