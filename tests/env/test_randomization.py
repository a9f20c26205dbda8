from dataclasses import replace
from functools import partial

import mujoco
import numpy as np
import pytest
import torch

from helpers import entity, passive_task, task, wiggle, zeros
from mjfleet import (
    ActionTermCfg,
    ActuatorCfg,
    BackendCfg,
    ConfigError,
    IntervalPlan,
    ObservationGroupCfg,
    ObservationTermCfg,
    Random,
    RandomizationProvider,
    RangesCfg,
    SceneCfg,
    TermCfg,
    VariantEntityCfg,
    make_env,
)
from mjfleet import RandomizationTermCfg as Term
from mjfleet.env.randomization import inertia
from mjfleet.env.task import Task
from mjfleet.sim.fields import read_field
from mjfleet.sim.pool import PoolBackend
from mjfleet.sim.queries import matrix_of
from mjfleet_tasks import props

pytestmark = pytest.mark.filterwarnings("ignore:.*leaves inertia unchanged")

FIELD_TERMS = {
    "body_mass": Term("body_mass", (0.5, 2.0), operation="scale", distribution="log_uniform", names=".*thigh"),
    "body_ipos": Term("body_ipos", (-0.02, 0.03), operation="add", names="trunk", axes=("x", "z")),
    "body_inertia": Term("body_inertia", (0.7, 1.4), operation="scale", shared=True),
    "dof_armature": Term("dof_armature", (0.005, 0.03)),
    "dof_damping": Term("dof_damping", (0.1, 0.5), distribution="normal"),
    "dof_frictionloss": Term("dof_frictionloss", (0.0, 0.3), names=".*calf_joint"),
    "geom_friction": Term("geom_friction", (0.3, 0.9), names=".*foot"),
    "gravity": Term("gravity", (-1.0, 1.0), operation="add", axes=("x", "y", "z")),
    "kp": Term("kp", (0.8, 1.3), operation="scale"),
    "kd": Term("kd", (0.2, 0.4), operation="add"),
}
CHANGED = {"body_mass": 4, "body_ipos": 2, "body_inertia": 39, "dof_frictionloss": 4, "geom_friction": 4, "gravity": 3}
BALL = """<mujoco><option gravity="0 0 0"/>
  <worldbody><body name="b"><freejoint/><geom size=".1" mass="2"/></body></worldbody></mujoco>"""
WHEEL = """<mujoco><option timestep="0.002"/><worldbody><body><joint name="axle"/>
  <inertial pos="0 0 0" mass="1" diaginertia=".1 .1 .1"/></body></worldbody></mujoco>"""


def go1(worlds, backend="pool", **terms):
    env = make_env(task("go1_flat", randomization=terms, events={}), worlds, backend)
    env.reset()
    return env


def field(env, name):
    return env.sim.read_field(name, env.sim.all_ids).double().cpu()


def test_fields_stay_within_their_ranges_over_1000_resets(backend):
    env, turn = go1(6, backend, **FIELD_TERMS, turn=Term("body_iquat", (-0.1, 0.1), names="trunk")), []
    seen = {name: [] for name in FIELD_TERMS}
    for _ in range(1000):
        env.reset(env.sim.all_ids[:2])
        for name, values in seen.items():
            values.append(env.sim.read_field(name, env.sim.all_ids[:2]).double().cpu())
        turn.append(env.sim.read_field("body_iquat", env.sim.all_ids[:2])[:, 1].double().cpu())
    for name, term in FIELD_TERMS.items():
        values, nominal = torch.cat(seen[name]), torch.tensor(read_field(env.scene.model, name))
        changed = (values - nominal).abs().amax(dim=0) > 1e-6
        assert changed.sum() == CHANGED.get(name, 12), name
        drawn = {"set": values, "scale": values / nominal, "add": values - nominal}[term.operation][:, changed]
        (low, high), slack = term.range, 0.05 * (term.range[1] - term.range[0])
        assert low - 1e-5 <= drawn.min() < low + slack and high - slack < drawn.max() <= high + 1e-5, name
        assert (drawn.std(dim=1).max() < 1e-5) == term.shared, name
    angles = 2 * (torch.cat(turn) @ torch.tensor(env.scene.model.body_iquat[1])).clamp(max=1).acos()
    assert 0.14 < angles.max() <= 0.1 * 3**0.5 + 1e-3
    assert torch.cat(seen["dof_damping"])[:, 6:].std().item() == pytest.approx(0.4 / 6 * 0.9866, rel=0.02)
    assert (torch.cat(seen["body_mass"])[:, 3] / 1.009).log().mean().abs() < 0.03


def test_randomized_world_moves_like_a_model_compiled_with_its_values(backend):
    shape = Term("pseudo_inertia", (-0.1, 0.1), axes=("alpha", "d1", "d3", "s12", "s23"))
    env = go1(6, backend, **FIELD_TERMS, shape=shape, strength=Term("motor_strength", (0.2, 0.4)))
    spec, nominal = Task(env.cfg, 1).scene.view()
    value = {name: field(env, name)[4].numpy() for name in (*FIELD_TERMS, "body_iquat", "actuator_forcerange")}
    spec.option.gravity = value["gravity"]
    for body in spec.bodies[1:]:
        body.mass, body.ipos, body.iquat, body.inertia = (
            value[f"body_{n}"][body.id] for n in ("mass", "ipos", "iquat", "inertia")
        )
    for dof, joint in enumerate(spec.joints[1:], start=6):
        joint.armature, joint.damping[0], joint.frictionloss = (
            value[f"dof_{n}"][dof] for n in ("armature", "damping", "frictionloss")
        )
    for geom in spec.geoms:
        geom.friction = value["geom_friction"][geom.id]
    for actuator in spec.actuators:
        actuator.set_to_position(kp=value["kp"][actuator.id], kv=value["kd"][actuator.id])
        actuator.forcerange = value["actuator_forcerange"][actuator.id]
    strength = value["actuator_forcerange"] / nominal.actuator_forcerange
    assert strength.min() >= 0.2 and strength.max() <= 0.4 and value["kp"].max() <= 35 * 1.3 * 0.4
    model = spec.compile()
    data = mujoco.MjData(model)
    data.qpos[:] = env.sim.qpos[4].cpu()
    for step in range(8):
        env.step(wiggle(env, step))
        data.ctrl[:] = env.scene.ctrl[4].cpu()
        mujoco.mj_step(model, data, 4)
    assert data.ncon
    np.testing.assert_allclose(env.sim.qpos[4].cpu(), data.qpos, atol=1e-4)


def test_each_variant_scales_around_its_own_mass(backend):
    blocks = {str(mass): partial(props.block, (0.1, 0.1, 0.1), mass, (1, 1, 1)) for mass in (0.1, 1.0)}
    terms = {"mass": Term("body_mass", (0.9, 1.1), operation="scale")}
    env = make_env(passive_task(VariantEntityCfg(blocks), randomization=terms), 40, backend)
    for _ in range(3):
        env.reset()
    factors = field(env, "body_mass")[:, 1].view(2, 20) / torch.tensor([[0.1], [1.0]])
    assert factors.min() >= 0.9 and factors.max() <= 1.1 and factors.std(dim=1).min() > 0.03


@pytest.mark.parametrize("magnitude", [0.01, 0.5, 3.0])
def test_pseudo_inertia_is_physical_and_follows_the_paper(magnitude):
    torch.manual_seed(0)
    mass, ipos = torch.rand(300).double() + 0.01, torch.randn(300, 3).double()
    second, iquat = torch.rand(300, 3).double() ** 4, torch.nn.functional.normalize(torch.randn(300, 4).double())
    theta = magnitude * (2 * torch.rand(300, 10).double() - 1)
    new_mass, new_ipos, moments, new_iquat = inertia.perturb(mass, ipos, second.sum(1, True) - second, iquat, theta)
    assert (new_mass > 0).all() and (moments > 0).all()
    assert (2 * moments.amax(dim=1) <= moments.sum(dim=1) * (1 + 1e-12)).all()

    def pseudo(mass, centre, second, quat):
        axes, first = matrix_of(quat), torch.cat([centre, torch.ones(300, 1)], dim=1)
        spread = torch.nn.functional.pad(axes * second[:, None] @ axes.mT, (0, 1, 0, 1))
        return spread + mass[:, None, None] * first[:, :, None] * first[:, None]

    u = torch.diag_embed(torch.nn.functional.pad(theta[:, 1:4], (0, 1)).exp())
    u[:, [0, 0, 1, 0, 1, 2], [1, 2, 2, 3, 3, 3]] = theta[:, 4:]
    u *= theta[:, :1, None].exp()
    ours = pseudo(new_mass, new_ipos - ipos, moments.sum(1, True) / 2 - moments, new_iquat)
    expected = u @ pseudo(mass, 0 * ipos, second, iquat) @ u.mT
    assert ((ours - expected).flatten(1).norm(dim=1) / expected.flatten(1).norm(dim=1)).max() < 1e-10


def test_density_scales_mass_and_inertia_alike_and_mass_alone_warns(recwarn):
    env = go1(50, density=Term("pseudo_inertia", (0.1, 0.2)), load=Term("payload", (2, 2), names="trunk"))
    model = env.scene.model
    factor = (field(env, "body_mass")[:, 1] - 2) / model.body_mass[1]
    assert np.exp(0.2) <= factor.min() < factor.max() <= np.exp(0.4)
    torch.testing.assert_close(field(env, "body_inertia")[:, 1], factor[:, None] * torch.tensor(model.body_inertia[1]))
    assert not [warning for warning in recwarn if "inertia" in str(warning.message)]
    with pytest.warns(UserWarning, match="randomization.m changes mass and leaves inertia unchanged"):
        go1(1, m=FIELD_TERMS["body_mass"])


def wheel(actuator, backend="pool", worlds=8, **terms):
    seen = {"angle": ObservationTermCfg("joint_pos_rel", delayed=True), "action": ObservationTermCfg("last_action")}
    cfg = passive_task(
        entity(WHEEL, actuators={"a": actuator}),
        actions={"a": ActionTermCfg("JointPositionAction")},
        observations={"actor": ObservationGroupCfg(seen), "critic": ObservationGroupCfg(extends="actor")},
        randomization=terms,
    )
    env = make_env(cfg, worlds, backend)
    env.reset()
    return env


@pytest.mark.parametrize("kind", ["pd", "dc_motor"])
def test_explicit_actuators_follow_their_equations_on_every_substep(backend, kind):
    curve = {"velocity_limit": 2.0, "stall_effort": 6.0} if kind == "dc_motor" else {}
    gains = {"p": Term("pd_kp", (0.5, 1.5), operation="scale"), "d": Term("pd_kd", (0.1, 0.6))}
    env = wheel(ActuatorCfg("axle", kind, kp=20, kd=9, effort_limit=4, **curve), backend, **gains)
    kp, kd = (gain[:, 0].cpu().numpy() for gain in (env.scene.motors.kp, env.scene.motors.kd))
    assert 10 <= kp.min() < kp.max() <= 30 and 0.1 <= kd.min() < kd.max() <= 0.6
    angle, speed = np.zeros((2, 8))
    for _ in range(40):
        env.step(zeros(env) + 0.5)
        for _ in range(4):
            torque = kp * (0.5 - angle) - kd * speed
            torque = torque.clip(6 * (-1 - speed / 2), 6 * (1 - speed / 2)) if curve else torque
            speed += 0.002 * torque.clip(-4, 4) / 0.1
            angle += 0.002 * speed
    np.testing.assert_allclose(env.sim.qpos[:, 0].cpu(), angle, atol=1e-4)


SERVO = ActuatorCfg("axle", kp=200, kd=8)


def test_encoder_bias_moves_the_joint_and_not_the_reading():
    env = wheel(SERVO, bias=Term("encoder_bias", (0.02, 0.05)))
    bias = env.reset()["actor"][:, 0]
    for _ in range(100):
        reading = env.step(zeros(env) + 0.3).observations["actor"][:, 0]
    assert 0.02 <= bias.min() < bias.max() <= 0.05
    torch.testing.assert_close(reading, torch.full((8,), 0.3), atol=1e-4, rtol=0)
    torch.testing.assert_close(env.sim.qpos[:, 0], 0.3 - bias, atol=1e-4, rtol=0)


def test_delays_are_whole_steps_of_each_world():
    env = wheel(SERVO, worlds=40, act=Term("action_delay", (0, 3)), see=Term("observation_delay", (1, 2)))
    drawn = env.randomizer.episode_columns(env.sim.all_ids)
    steps = [env.step(zeros(env) + step).observations for step in range(1, 9)]
    assert set(drawn["param/act"].tolist()) == {0, 1, 2, 3} and set(drawn["param/see"].tolist()) == {1, 2}
    assert torch.equal(env.scene.ctrl[:, 0], 8 - drawn["param/act"].float())
    for world, late in enumerate(drawn["param/see"].long().tolist()):
        assert steps[-1]["actor"][world].tolist() == [steps[-1 - late]["critic"][world, 0], 8]
    env.reset()
    env.step(zeros(env) + 1)
    assert set(env.scene.ctrl[:, 0].tolist()) == {0, 1}, "no action of the last episode is still on its way"


def velocities(steps, backend="pool", **changes):
    env = make_env(passive_task(SceneCfg({"robot": entity(BALL)}), substeps=5, **changes), 8, backend)
    env.reset()
    history = [env.sim.qvel[:, :3].cpu().clone()]
    for _ in range(steps):
        env.step(zeros(env))
        history.append(env.sim.qvel[:, :3].cpu().clone())
    return torch.stack(history).diff(dim=0), env.randomizer.episode_columns(env.sim.all_ids)


def test_pushes_have_the_episodes_magnitude_and_come_on_each_worlds_timer(backend):
    changes, drawn = velocities(40, backend, randomization={"p": Term("push", (0.5, 1.0), interval_s=(0.05, 0.1))})
    pushed = changes.norm(dim=2) > 1e-4
    assert not changes[..., 2].any() and 4 <= pushed.sum(0).min() <= pushed.sum(0).max() <= 8
    assert len(pushed.T.unique(dim=0)) == 8
    torch.testing.assert_close(changes.norm(dim=2), pushed * drawn["param/p"].float().cpu(), atol=1e-5, rtol=0)


def test_body_force_acts_for_its_duration(backend):
    term = Term("body_force", (4.0, 4.0), interval_s=(0.05, 0.05), duration_s=0.03, axes=("z",))
    changes, _ = velocities(16, backend, randomization={"f": term})
    expected = torch.tensor(([0.0] * 5 + [4 / 2 * 0.01] * 3) * 2)[:, None].expand(16, 8)
    torch.testing.assert_close(changes[..., 2].abs(), expected, atol=1e-6, rtol=0)


class Wind(RandomizationProvider):
    fields, interval_s = ("gravity",), (0.02, 0.02)

    def __init__(self, env, random: Random):
        self.random = random

    def reset(self, plan):
        plan.fields["gravity"] = self.random.uniform(3, plan.ids)

    def interval(self, ids):
        return IntervalPlan(ids, velocity_change=torch.ones(len(ids), 6, device=ids.device))


def test_task_can_supply_its_own_provider():
    changes, _ = velocities(2, provider=TermCfg(Wind))
    assert 0 < changes[0].min() < changes[0].max() < 0.01
    torch.testing.assert_close(changes[1], changes[0] + 1)
    assert not velocities(2, provider=TermCfg(Wind), ranges=RangesCfg(enabled=False))[0].any()


def test_sizes_become_variants(backend):
    term = Term("geom_size", (0.5, 2.0), operation="scale", distribution="log_uniform", steps=3)
    env = make_env(passive_task(entity(BALL.replace('mass="2"', "")), randomization={"size": term}), 3, backend)
    radii = np.array([0.05, 0.1, 0.2])
    np.testing.assert_allclose(field(env, "geom_size")[:, 0, 0], radii, rtol=1e-6)
    np.testing.assert_allclose(field(env, "body_mass")[:, 1], 4000 / 3 * np.pi * radii**3, rtol=1e-6)


def test_mesh_scales_multiply_the_variants():
    term = Term("mesh_scale", (1.0, 1.5), operation="scale", entity="object", axes=("z",), steps=2)
    built = Task(task("lift", randomization={"tall": term}), 12)
    entity_cfg = built.scene.axes["object"]
    assert list(entity_cfg.sources)[:2] == ["cube@tall-1", "cube@tall-1.5"] and len(entity_cfg.held_out) == 6
    assert built.variants[:, 0].tolist() == list(range(12))
    assert [built.scene.view((i,))[1].body("object/prop").ipos[2] for i in (0, 1)] == pytest.approx([0.02, 0.03])


def test_levels_of_the_hydra_group():
    spans = {}
    for level in ("none", "default", "strong"):
        env = make_env(task("go1_flat", f"randomization={level}"), 300)
        env.reset()
        friction = field(env, "geom_friction")[:, env.scene.model.geom("robot/FR_foot").id, 0]
        spans[level] = [friction.min().item(), friction.max().item()]
    np.testing.assert_allclose(list(spans.values()), [[1, 1], [0.4, 1.2], [0.2, 1.5]], atol=0.03)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("{field: body_mass, range: [2, 1]}", "reversed"),
        ("{field: body_mass, range: [-1, 1], operation: add}", "body_mass fall to -0.9"),
        ("{field: body_mass, range: [1, 2], strong: [0, 2], operation: scale}", "fall to 0"),
        ("{field: body_mas, range: [1, 2]}", "Did you mean 'body_mass'"),
        ("{field: body_mass, range: [1, 2], names: wheel}", "unknown body of robot 'wheel'"),
        ("{field: body_inertia, range: [0.5, 2], operation: scale}", "exceed the sum"),
        ("{field: kp, range: [1, 2]}", "not a position servo"),
        ("{field: pd_kp, range: [1, 2]}", "not of type pd"),
        ("{field: dof_frictionloss, range: [1, 2], operation: scale}", "scales a value that is 0"),
        ("{field: gravity, range: [0, 1], distribution: log_uniform}", "positive range"),
        ("{field: gravity, range: [0, 1], axes: [w]}", "unknown axis"),
        ("{field: action_delay, range: [0, 0.02]}", "whole control steps"),
        ("{field: observation_delay, range: [0, 2]}", "no term of the task applies"),
        ("{field: push, range: [0, 1]}", "needs interval_s"),
        ("{field: push, range: [0, 1], interval_s: [1, 2]}", "fixed base"),
        ("{field: geom_size, range: [1, 2], operation: scale, steps: 2, names: nothing}", "unknown primitive geom"),
    ],
)
def test_bad_term_fails_at_the_start_with_its_name(term, message):
    with pytest.raises(ConfigError, match=f"culprit.*{message}"):
        Task(task("cartpole", f"+task.randomization.culprit={term}"), 2)


def test_range_is_checked_against_the_lightest_variant():
    with pytest.raises(ConfigError, match="lighter: the range lets body_mass fall to -0.01"):
        Task(
            task("lift", randomization={"lighter": Term("body_mass", (-0.05, 0), operation="add", entity="object")}), 6
        )


def test_field_that_a_backend_cannot_vary_is_refused(monkeypatch):
    built = Task(task("go1_flat"), 2)
    monkeypatch.setattr(PoolBackend, "capabilities", replace(PoolBackend.capabilities, fields=frozenset()))
    with pytest.raises(ConfigError, match="randomization.friction: .*backend=pool 'geom_friction'"):
        built.blueprint(np.arange(2), BackendCfg())
