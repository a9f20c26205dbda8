"""Randomization reaches what depends on it, and is refused where nothing does."""

import numpy as np
import pytest

from helpers import entity, passive_task, task
from mjfleet import ActionTermCfg, ConfigError, ObservationGroupCfg, ObservationTermCfg, make_env
from mjfleet import RandomizationTermCfg as Term
from mjfleet.env.task import Task

MODEL = """<mujoco><option actuatorgroupdisable="1"/><worldbody><geom name="floor" type="plane" size="0 0 1"/>
  <body name="base" pos="0 0 2"><geom name="base" size=".05"/>
    <body name="arm"><joint name="arm" axis="0 1 0"/><inertial pos=".2 0 0" mass="1" diaginertia=".01 .02 .02"/>
      <geom name="foot" size=".05" pos=".4 0 0"/>
      <geom name="sticky" size=".05" pos=".3 0 0" priority="1"/>
      <geom name="slick" size=".05" pos=".2 0 0" priority="1" condim="1"/>
      <geom name="ghost" size=".05" contype="0" conaffinity="0"/></body></body></worldbody>
  <actuator><position name="driven" joint="arm" kp="9"/><motor name="idle" joint="arm"/>
    <position name="off" joint="arm" group="1"/></actuator></mujoco>"""
SIZE = {"operation": "scale", "steps": 2}


def arm(term):
    action = ActionTermCfg("ControlAction", {"robot": {"actuator_names": "driven|off"}})
    return passive_task(entity(MODEL), actions={"a": action}, randomization={"culprit": term})


@pytest.mark.parametrize(
    "term",
    [
        Term("pseudo_inertia", (-0.1, 0.1), names="base"),
        Term("body_force", (1, 2), names="base", interval_s=(5, 9), duration_s=0.1),
        Term("geom_friction", (0.2, 0.6), names="foot"),
        Term("geom_friction", (0.2, 2), names="slick"),
        Term("geom_friction", (0.2, 2), names="ghost"),
        Term("geom_friction", (0.01, 0.1), names="sticky", axes=("spin",)),
        Term("motor_strength", (0.5, 1), names="idle"),
        Term("kp", (1, 9), names="off"),
        Term("gravity", (-1, 1), axes=("y",)),
        Term("geom_size", (1, 2), names="ghost", **SIZE),
    ],
    ids=lambda term: f"{term.field} {term.names}",
)
def test_term_without_effect_is_refused(term):
    with pytest.raises(ConfigError, match="task.randomization.culprit: it has no effect"):
        make_env(arm(term), 2)


@pytest.mark.parametrize(
    "term",
    [
        Term("pseudo_inertia", (-1e-4, 1e-4)),
        Term("body_force", (1, 2), names="arm", interval_s=(5, 9), duration_s=0.1),
        Term("geom_friction", (0.2, 0.6), names="sticky"),  # though it is far from the floor
        Term("geom_friction", (0.2, 0.6), names="foot|floor"),
        Term("geom_friction", (0.2, 0.6), strong=(0.2, 1.5), names="foot"),
        Term("dof_frictionloss", (0.1, 0.1)),
        Term("action_delay", (6, 7)),
        Term("action_delay", (0, 0)),
        Term("geom_size", (1, 2), names="foot", **SIZE),
    ],
    ids=lambda term: f"{term.field} {term.names}",
)
def test_term_with_a_small_or_late_effect_is_accepted(term):
    assert Task(arm(term), 2).ineffective() == {}


def test_friction_counts_however_far_the_ground_is():
    high = ("scene.entities.robot.init_state.pos=[0,0,30]", "+scene.entities.robot.params.leg_collisions=true")
    trunk = {"trunk": Term("geom_friction", (0.2, 0.6), names="trunk")}
    assert all(
        Task(task(name, *high, randomization=trunk), 2).ineffective() == {} for name in ("go1_flat", "go1_rough")
    )


@pytest.mark.parametrize("name", ["cartpole", "go1_flat", "go1_rough", "go1_wheeled", "lift"])
def test_shipped_terms_all_have_an_effect(name):
    assert Task(task(name), 8).ineffective() == {}


def test_projected_gravity_follows_each_worlds_gravity(backend):
    xml = """<mujoco><option gravity="1 0 -9"/>
      <worldbody><body euler="0 0 90"><freejoint/><geom size="1"/></body></worldbody></mujoco>"""
    seen = {"actor": ObservationGroupCfg({"down": ObservationTermCfg("projected_gravity")})}
    for terms in ({}, {"tilt": Term("gravity", (-3, 3), operation="add", axes=("x", "y"))}):
        env = make_env(passive_task(entity(xml), observations=seen, randomization=terms), 4, backend)
        down = env.reset()["actor"].cpu()
        x, y, z = env.sim.read_field("gravity", env.sim.all_ids).cpu().numpy().T
        np.testing.assert_allclose(down, np.c_[y, -x, z] / np.sqrt(x**2 + y**2 + z**2)[:, None], atol=1e-6)
