"""Which links collide, what contact sensors see, and the friction that contacts get."""

from dataclasses import replace

import mujoco
import pytest
import torch

from helpers import CASES, case, entity, passive_task, run_for, zeros
from mjfleet import ActionTermCfg, ActuatorCfg, ConfigError, EntityCfg, make_env
from mjfleet import RandomizationTermCfg as Term
from mjfleet.env.task import Task


def test_first_link_turns_on_a_welded_base(backend):
    servos = {"all": ActuatorCfg(".*", kp=100, kd=5, armature=0.01)}
    robot = EntityCfg(CASES / "base_jam/arm.urdf", actuators=servos)
    env = make_env(passive_task(robot, actions={"joints": ActionTermCfg("JointPositionAction")}), 1, backend)
    env.reset()
    action = torch.tensor([[0.5, 0.0]], device=env.device)
    assert run_for(env, 1, action).qpos[0, 0].item() == pytest.approx(0.5, abs=1e-3)


def test_overlapping_links_are_named_until_they_are_excluded():
    xml = """<mujoco><worldbody><body name="base"><geom size=".1"/>
      <body name="mount"><geom size=".1"/><body name="upper"><joint/><geom size=".1"/>
        <body name="lower"><joint/><geom size=".1" pos=".19 0 0"/></body></body></body></body></worldbody></mujoco>"""
    found = Task(passive_task(entity(xml)), 1).overlaps()
    assert {overlap[:2] for overlap in found} == {("robot/base", "robot/lower"), ("robot/mount", "robot/lower")}
    assert "10.0 mm" in found[0].advice() and '"lower"] to scene.entities.robot.exclude_contacts' in found[0].advice()
    assert not Task(passive_task(entity(xml, exclude_contacts=(("base", "lower"), ("lower", "mount")))), 1).overlaps()
    with pytest.raises(ConfigError, match="exclude_contacts: unknown body 'lowr'"):
        Task(passive_task(entity(xml, exclude_contacts=(("base", "lowr"),))), 1)


def first_impact(model, qpos):
    """The substep, and the largest force within its control step of 10."""
    data, forces = mujoco.MjData(model), []
    data.qpos[:] = qpos
    while not any(forces) or len(forces) % 10:
        mujoco.mj_step(model, data)
        forces.append(data.ncon * max(1e-9, data.qfrc_constraint[2]))
    return len(forces) // 10, max(forces)


def test_illegal_contact_ends_every_drop_in_the_step_of_its_impact(backend):
    env = make_env(case("brief_contact", "ball"), 64, backend)
    env.reset()
    expected = [first_impact(env.scene.model, qpos)[0] for qpos in env.sim.qpos.cpu()]
    ended = torch.stack([env.step(zeros(env), autoreset=False).terminated for _ in range(20)])
    assert (ended.float().argmax(dim=0) + 1).tolist() == expected
    env.reset()
    assert not env.scene["shell"].touched.any()


def test_sensor_sees_the_last_substep_unless_asked():
    seen = {}
    for setting in ("null", "false", "true"):
        cfg = case("brief_contact", "ball", f"+scene.sensors.shell.every_substep={setting}")
        env = make_env(replace(cfg, terminations={}), 16)
        env.reset()
        impacts, sensor, steps = [first_impact(env.scene.model, qpos) for qpos in env.sim.qpos], env.scene["shell"], []
        for _ in range(20):
            env.step(zeros(env))
            steps.append(sensor.force[:, 0, 2].clone())
        seen[setting] = [steps[step - 1][world].item() for world, (step, _) in enumerate(impacts)]
        assert sensor.every_substep == (setting == "true")
    assert seen["true"] == pytest.approx([force for _, force in impacts], rel=1e-4)
    assert seen["null"] == seen["false"] and seen["null"].count(0) > 8


def test_friction_reaches_explicit_pairs(backend):
    env = make_env(case("pair_friction", "sled"), 2, backend)
    env.reset()
    assert run_for(env, 1).qpos[:, 0].tolist() == pytest.approx([1.755] * 2, abs=0.02)


def test_pair_is_scaled_from_its_own_friction():
    term = Term("geom_friction", (0.5, 0.5), operation="scale", names="floor", axes=("slide", "roll"))
    env = make_env(replace(case("pair_friction", "sled"), randomization={"half": term}), 1)
    env.reset()
    assert env.sim.read_field("pair_friction", env.sim.all_ids)[0, 0].tolist() == [0.4, 0.4, 0.005, 5e-5, 5e-5]
