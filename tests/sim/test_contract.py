"""Every backend against plain MuJoCo."""

import copy
from functools import cache
from pathlib import Path

import mujoco
import numpy as np
import pytest
import torch

from helpers import assert_same
from mjfleet import ConfigError
from mjfleet.sim.fields import FIELDS, read_field
from mjfleet.sim.models import Models
from mjfleet.sim.registry import make_backend

XML = """
<mujoco>
  <option timestep="0.004" integrator="implicitfast"/>
  <asset><hfield name="hills" nrow="9" ncol="12" size="2 1.5 0.3 0.1"/></asset>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 1" friction="0.01"/>
    <geom name="hills" type="hfield" hfield="hills" pos="0.2 0.1 -1" euler="0 0 20" contype="0" conaffinity="0"/>
    <body name="base" pos="0 0 0.1" simple="false">
      <freejoint/>
      <geom name="nose" size="0.1" pos="0.25 0 0" mass="1"/><geom size="0.1" pos="-0.1 0.1 0" mass="1"/>
      <geom size="0.1" pos="-0.1 -0.1 0" mass="1"/>
      <site name="imu"/>
      <body pos="0 0 0.15">
        <joint name="shoulder" axis="0 1 0" damping="0.05" frictionloss="0.01" armature="0.01"
               actuatorfrcrange="-3 3"/>
        <geom type="capsule" size="0.02" fromto="0 0 0 0.1 0 0.2" contype="0" conaffinity="0"/>
        <body pos="0.1 0 0.2">
          <joint name="elbow" axis="1 0 0" damping="0.05" frictionloss="0.01" armature="0.01"/>
          <geom type="capsule" size="0.02" fromto="0 0 0 0 0.1 0.1" contype="0" conaffinity="0"/>
          <site name="tip" pos="0 0.1 0.1"/>
        </body>
      </body>
    </body>
  </worldbody>
  <contact><pair geom1="floor" geom2="nose"/></contact>
  <tendon>
    <fixed name="cable" actuatorfrclimited="true" actuatorfrcrange="-3 3"><joint joint="elbow" coef="1"/></fixed>
  </tendon>
  <actuator>
    <position joint="shoulder" kp="5" kv="0.2" forcerange="-2 2"/>
    <general tendon="cable" gainprm="2" biastype="affine" biasprm="0 -3 -0.1" dyntype="filter" dynprm="0.05"
             forcerange="-2 2"/>
  </actuator>
  <sensor>
    <framepos objtype="site" objname="tip"/><framelinvel objtype="site" objname="tip"/>
    <accelerometer site="imu"/>
  </sensor>
</mujoco>
"""
WORLDS = 4
KINEMATIC = slice(0, 6)


@cache
def model():
    compiled = mujoco.MjModel.from_xml_string(XML)
    x, y = np.meshgrid(np.linspace(0, 1, 12), np.linspace(0, 1, 9))
    compiled.hfield_data[:] = (0.5 + 0.3 * np.sin(3 * x) * np.cos(2 * y)).ravel()
    return compiled


@pytest.fixture
def tolerance(backend):
    """The pool computes in float64 and shows float32. Warp computes in float32."""
    return {"atol": 1e-5 if backend.name == "pool" else 2e-3, "rtol": 1e-5 if backend.name == "pool" else 2e-3}


@pytest.fixture
def sim(backend):
    sim = make_backend(backend, Models(model()), np.zeros((WORLDS, 0), dtype=int))
    restart(sim, range(WORLDS))
    return sim


def put(sim, values, dtype=torch.float32):
    return torch.tensor(np.asarray(values), dtype=dtype, device=sim.device)


def start(world):
    random = np.random.default_rng(world)
    qpos = model().qpos0.copy()
    yaw = random.uniform(-3, 3)
    qpos[:2], qpos[3:7] = random.uniform(-0.3, 0.3, 2), (np.cos(yaw / 2), 0, 0, np.sin(yaw / 2))
    qpos[7:] = random.uniform(-0.5, 0.5, 2)
    return qpos.astype(np.float32), random.uniform(-0.5, 0.5, 8).astype(np.float32)


def restart(sim, ids, fields=None):
    qpos, qvel = zip(*map(start, ids), strict=True)
    sim.reset(put(sim, ids, torch.long), put(sim, qpos), put(sim, qvel), fields)


def controls(sim):
    return put(sim, np.linspace(-1, 1, 2 * WORLDS).reshape(WORLDS, 2))


def oracle(world, steps, ctrl=0.0, wrench=0.0, compiled=None):
    compiled = compiled or model()
    data = mujoco.MjData(compiled)
    data.qpos[:], data.qvel[:] = start(world)
    data.ctrl[:], data.xfrc_applied[:] = ctrl, wrench
    if steps:
        mujoco.mj_step(compiled, data, steps)
    else:
        mujoco.mj_forward(compiled, data)
    return data


def assert_follows(sim, world, data, tolerance):
    np.testing.assert_allclose(sim.qpos[world].cpu(), data.qpos, **tolerance)
    np.testing.assert_allclose(sim.qvel[world].cpu(), data.qvel, **tolerance)


def test_steps_like_mj_step(sim, tolerance):
    for _ in range(10):
        sim.step(controls(sim), 4)
    for world in range(WORLDS):
        data = oracle(world, 40, controls(sim)[world].cpu())
        assert data.ncon > 0
        assert_follows(sim, world, data, tolerance)
        np.testing.assert_allclose(sim.sensordata[world].cpu(), data.sensordata, atol=30 * tolerance["atol"])
    assert not sim.diverged.any()


def test_forward_refreshes_kinematic_sensors_only(sim, tolerance):
    sim.step(controls(sim), 10)
    before = sim.snapshot()
    sim.forward()
    data = oracle(1, 10, controls(sim)[1].cpu())
    mujoco.mj_forward(model(), data)
    np.testing.assert_allclose(sim.sensordata[1, KINEMATIC].cpu(), data.sensordata[KINEMATIC], **tolerance)
    assert not torch.equal(sim.sensordata.cpu()[:, KINEMATIC], before["sensordata"][:, KINEMATIC])
    assert torch.equal(sim.sensordata.cpu()[:, 6:], before["sensordata"][:, 6:])
    assert torch.equal(sim.snapshot()["physics"], before["physics"])


def test_reset_shows_the_new_state_and_no_forces(sim, tolerance):
    sim.step(controls(sim), 10)
    restart(sim, [2])
    np.testing.assert_allclose(sim.sensordata[2, KINEMATIC].cpu(), oracle(2, 0).sensordata[KINEMATIC], **tolerance)
    assert not sim.sensordata[2, 6:].any()
    sim.step(controls(sim), 10)
    assert_follows(sim, 2, oracle(2, 10, controls(sim)[2].cpu()), tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_sparse_reset_leaves_other_worlds_bit_identical(sim, seed):
    chosen = [0, *np.random.default_rng(seed).choice([1, 2, 3], seed, replace=False).tolist()]
    others = [world for world in range(WORLDS) if world not in chosen]
    restart(sim, range(WORLDS), {"body_mass": 1.5 * sim.nominal("body_mass", sim.variants)})
    sim.step(controls(sim), 8)
    before, futures = sim.snapshot(), []
    for disturb in (False, True):
        sim.restore(sim.all_ids, before)
        if disturb:
            restart(sim, chosen, {"body_mass": 3 * sim.nominal("body_mass", sim.variants[chosen])})
            assert_same({k: v[others] for k, v in sim.snapshot().items()}, {k: v[others] for k, v in before.items()})
        sim.step(controls(sim), 8)
        futures.append(sim.snapshot()["physics"])
    assert not torch.equal(futures[0][chosen], futures[1][chosen])
    # CUDA's atomic sums make even a repeat of the same step differ in the last bits.
    torch.testing.assert_close(*(future[others] for future in futures), rtol=0, atol=1e-4 * (sim.device.type == "cuda"))


def patched(name):
    """A model compiled with other values for a field."""
    spec = mujoco.MjSpec.from_string(XML)
    base, shoulder, servo = spec.body("base"), spec.joint("shoulder"), spec.actuators[0]
    compiled = model().body("base")
    base.explicitinertial, base.mass, base.inertia = True, compiled.mass[0], compiled.inertia
    base.ipos, base.iquat = compiled.ipos, compiled.iquat
    match name:
        case "body_mass":
            base.mass = 0.4
        case "body_ipos":
            base.ipos = (0.3, 0.2, 0.4)
        case "body_iquat":
            base.iquat = (0.9, 0.3, 0.1, 0.3)
        case "body_inertia":
            base.inertia = (0.3, 0.2, 0.25)
        case "dof_armature":
            shoulder.armature = 0.2
        case "dof_damping":
            shoulder.damping[0] = 1.0
        case "dof_frictionloss":
            shoulder.frictionloss = 0.8
        case "geom_friction":
            for geom in base.geoms:
                geom.friction[0] = 0.2
        case "gravity":
            spec.option.gravity = (1, 0, -4)
        case "kp":
            servo.gainprm[0], servo.biasprm[1] = 1, -1
        case "kd":
            servo.biasprm[2] = -1
        case "actuator_forcerange":
            servo.forcerange = (-0.2, 0.2)
        case "actuator_gainprm":
            servo.gainprm[0] = 1
        case "actuator_biasprm":
            servo.biasprm[:3] = (0.5, -1, -0.4)
        case "jnt_actfrcrange":
            shoulder.actfrcrange = (-0.2, 0.2)
        case "tendon_actfrcrange":
            spec.tendon("cable").actfrcrange = (-0.05, 0.05)
        case "pair_friction":
            spec.pairs[0].friction[:2] = 0.1
    return spec.compile()


@pytest.mark.parametrize("name", sorted(FIELDS))
def test_patched_world_moves_like_a_model_compiled_with_the_values(sim, tolerance, name):
    compiled, one = patched(name), put(sim, [1], torch.long)
    values = put(sim, read_field(compiled, name)[None], torch.float64)
    restart(sim, [1], {name: values})
    torch.testing.assert_close(sim.read_field(name, one).double(), values, rtol=1e-6, atol=1e-7)
    for derived in ("body_subtreemass", "dof_invweight0", "body_invweight0"):
        np.testing.assert_allclose(sim.read_field(derived, one)[0].cpu(), getattr(compiled, derived), rtol=1e-4)
    sim.step(controls(sim), 30)
    ctrl = controls(sim).cpu()
    expected = oracle(1, 30, ctrl[1], compiled=compiled)
    assert np.abs(expected.qvel - oracle(1, 30, ctrl[1]).qvel).max() > 0.01, "the patch must matter"
    assert_follows(sim, 1, expected, tolerance)
    assert_follows(sim, 2, oracle(2, 30, ctrl[2]), tolerance)

    restart(sim, [1])
    sim.step(controls(sim), 30)
    assert_follows(sim, 1, oracle(1, 30, ctrl[1]), tolerance)


def test_fields_can_be_written_in_mid_episode(sim, tolerance):
    sim.step(controls(sim), 10)
    sim.write_fields(sim.all_ids[3:], {"body_mass": put(sim, patched("body_mass").body_mass[None])})
    sim.step(controls(sim), 10)
    data = oracle(3, 10, controls(sim)[3].cpu())
    mujoco.mj_step(patched("body_mass"), data, 10)
    assert_follows(sim, 3, data, tolerance)


def test_unknown_field_is_refused(sim):
    with pytest.raises(ConfigError, match="field of backend=.* 'geom_size'"):
        restart(sim, [0], {"geom_size": put(sim, model().geom_size[None])})


def test_wrench_acts_until_reset(sim, tolerance):
    wrench = np.zeros((model().nbody, 6))
    wrench[3] = (3, 0, 2, 0, 0.1, 0)
    sim.set_wrench(sim.all_ids[1:3], put(sim, [3], torch.long), put(sim, [wrench[3:]] * 2))
    restart(sim, [2])
    for _ in range(2):
        sim.step(0 * controls(sim), 10)
    assert_follows(sim, 1, oracle(1, 20, wrench=wrench), tolerance)
    assert_follows(sim, 2, oracle(2, 20), tolerance)


def test_set_velocity(sim, tolerance):
    sim.set_velocity(sim.all_ids[:1], put(sim, np.ones((1, 8))))
    sim.step(0 * controls(sim), 5)
    data = oracle(0, 0)
    data.qvel[:] = 1
    mujoco.mj_step(model(), data, 5)
    assert_follows(sim, 0, data, tolerance)


def test_hook_runs_before_every_substep(sim, tolerance):
    sim.step(controls(sim), 20, hook=lambda ctrl: ctrl - 0.5 * sim.qvel[:, 6:])
    data = oracle(3, 0)
    for _ in range(20):
        data.ctrl[:] = controls(sim)[3].cpu().numpy() - 0.5 * data.qvel[6:]
        mujoco.mj_step(model(), data)
    assert_follows(sim, 3, data, tolerance)


def test_jacobians_match_mj_jacsite(sim):
    sim.step(controls(sim), 10)
    jacobians = sim.site_jacobians((1, 0)).cpu()
    for world in range(WORLDS):
        data = mujoco.MjData(model())
        data.qpos[:] = sim.qpos[world].cpu()
        mujoco.mj_forward(model(), data)
        for row, site in enumerate((1, 0)):
            expected = np.zeros((2, 3, model().nv))
            mujoco.mj_jacSite(model(), data, *expected, site)
            np.testing.assert_allclose(jacobians[world, row], expected.reshape(6, -1), atol=1e-5)


@pytest.mark.parametrize("alignment", ["yaw", "world", "body"])
def test_heights_match_mj_ray(sim, alignment):
    tilted = sim.qpos.clone()
    tilted[:, 3:7] = torch.nn.functional.normalize(tilted[:, 3:7] + put(sim, [0, 0.3, 0.2, 0]))
    sim.reset(sim.all_ids, tilted, sim.qvel.clone())
    offsets = np.random.default_rng(0).uniform(-0.6, 0.6, (20, 2))
    heights = sim.sample_heights(1, 1, put(sim, offsets), alignment).cpu()
    hills = copy.copy(model())
    hills.geom_group[1] = 1
    for world in range(WORLDS):
        data = mujoco.MjData(hills)
        data.qpos[:] = sim.qpos[world].cpu()
        mujoco.mj_forward(hills, data)
        axes = data.xmat[1].reshape(3, 3)
        yaw = np.arctan2(axes[1, 0], axes[0, 0]) * (alignment == "yaw")
        turn = axes[:2, :2] if alignment == "body" else [[np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]]
        for offset, height in zip(offsets, heights[world], strict=True):
            origin = np.array([*(data.xpos[1, :2] + turn @ offset), 5.0])
            group = np.array([0, 1, 0, 0, 0, 0], dtype=np.uint8)
            drop = mujoco.mj_ray(hills, data, origin, np.array([0.0, 0, -1]), group, 1, -1, np.zeros(1, np.int32))
            # The ray meets two triangles in each cell, where the sample is bilinear.
            assert height == pytest.approx(5.0 - drop, abs=2e-3)


def test_snapshot_moves_worlds_to_another_batch(sim, backend):
    restart(sim, range(WORLDS), {"body_mass": 2 * sim.nominal("body_mass", sim.variants)})
    sim.set_wrench(sim.all_ids, sim.all_ids[1:2], put(sim, np.ones((WORLDS, 1, 6))))
    sim.step(controls(sim), 10)
    other = make_backend(backend, Models(model()), np.zeros((2, 0), dtype=int))
    other.restore(other.all_ids, {name: rows[2:] for name, rows in sim.snapshot().items()})
    assert torch.equal(other.sensordata, sim.sensordata[2:])
    sim.step(controls(sim), 10)
    other.step(controls(sim)[2:], 10)
    torch.testing.assert_close(other.qpos, sim.qpos[2:], rtol=0, atol=1e-4 * (sim.device.type == "cuda"))


@pytest.mark.parametrize("substeps", [1, 4])
@pytest.mark.parametrize("speed", [float("nan"), 1e12, 1e6])
def test_diverged_world_is_flagged_and_heals_at_reset(sim, tolerance, speed, substeps):
    sim.set_velocity(sim.all_ids[1:2], put(sim, np.full((1, 8), speed)))
    for _ in range(2):
        sim.step(0 * controls(sim), substeps)
        assert sim.diverged.tolist() == [False, True, False, False]
    restart(sim, [1])
    sim.step(0 * controls(sim), 10)
    assert not sim.diverged.any()
    assert_follows(sim, 1, oracle(1, 10), tolerance)
    assert_follows(sim, 0, oracle(0, 10 + 2 * substeps), tolerance)
    assert not Path("MUJOCO_LOG.TXT").exists()


def test_nan_control_is_a_divergence(sim):
    ctrl = controls(sim)
    ctrl[2, 0] = torch.nan
    sim.step(ctrl, 1)
    assert sim.diverged.tolist() == [False, False, True, False]
