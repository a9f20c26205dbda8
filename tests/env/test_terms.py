"""The term library against plain MuJoCo and closed forms."""

import mujoco
import numpy as np
import pytest
import torch

from helpers import task, wiggle
from mjfleet import SceneEntityCfg, make_env, terms
from mjfleet.scene import rotations


def test_rotations_match_mujoco():
    random = np.random.default_rng(0)
    for _ in range(50):
        angles, vector, quat, other = random.uniform(-3, 3, 3), random.normal(size=3), np.zeros(4), np.zeros(4)
        mujoco.mju_euler2Quat(quat, angles, "XYZ")
        mujoco.mju_axisAngle2Quat(other, vector / np.linalg.norm(vector), np.linalg.norm(vector))
        product, turned, rotvec = np.zeros(4), np.zeros(3), np.zeros(3)
        mujoco.mju_mulQuat(product, quat, other)
        mujoco.mju_rotVecQuat(turned, vector, quat)
        mujoco.mju_quat2Vel(rotvec, quat, 1.0)
        q, v = torch.tensor(quat), torch.tensor(vector)
        np.testing.assert_allclose(rotations.quat_from_euler(torch.tensor(angles)), quat, atol=1e-12)
        np.testing.assert_allclose(rotations.quat_mul(q, rotations.quat_from_rotvec(v)), product, atol=1e-12)
        np.testing.assert_allclose(rotations.rotate(q, v), turned, atol=1e-12)
        np.testing.assert_allclose(rotations.rotate_inverse(q, torch.tensor(turned)), vector, atol=1e-12)
        np.testing.assert_allclose(rotations.rotvec_from_quat(q), rotvec, atol=1e-9)


def test_locomotion_terms():
    env = make_env(task("go1_flat", "+scene.entities.robot.sense_all=true", randomization={}), 1, seed=2)
    env.reset()
    for step in range(15):
        env.step(wiggle(env, step))
    model, data = env.scene.model, mujoco.MjData(env.scene.model)
    mujoco.mj_setState(model, data, env.sim.snapshot()["physics"][0].numpy(), mujoco.mjtState.mjSTATE_FULLPHYSICS)
    env.step(wiggle(env, 15))
    data.ctrl[:] = env.scene.ctrl[0]
    mujoco.mj_step(model, data, 4)

    robot, feet = env.scene.select(SceneEntityCfg("robot", site_names=".*foot")), env.scene["feet"]
    command = env.commands["velocity"]
    goal, axes = command.value[0].numpy(), np.zeros(9)
    mujoco.mju_quat2Mat(axes, data.qpos[3:7])
    velocity, joints = axes.reshape(3, 3).T @ data.qvel[:3], data.qpos[7:]
    touching = np.array([model.geom(f"robot/{name}").id in data.contact.geom2 for name in feet.names])
    speeds = np.zeros((4, 6))
    for site, speed in zip(robot.model_ids["site"], speeds, strict=True):
        mujoco.mj_objectVelocity(model, data, mujoco.mjtObj.mjOBJ_SITE, site, speed, 0)
    swing = np.maximum(0, np.sin(2 * np.pi * (16 * 0.02 / 0.5 + np.array([0, 0.5, 0.5, 0]))))
    lift_error = np.abs(data.site_xpos[robot.model_ids["site"], 2] / 0.08 - swing)
    low, high = model.jnt_range[1:].T
    assert touching.any() and np.linalg.norm(goal) > 0.1
    for ours, expected in [
        (terms.lin_vel_error(env, robot, command), np.linalg.norm(goal[:2] - velocity[:2])),
        (terms.track_lin_vel(env, robot, command, 2.0), np.exp(-np.sum((goal[:2] - velocity[:2]) ** 2) / 4)),
        (terms.track_ang_vel(env, robot, command, 2.0), np.exp(-((goal[2] - data.qvel[5]) ** 2) / 4)),
        (terms.lin_vel_z_l2(env, robot), velocity[2] ** 2),
        (terms.ang_vel_xy_l2(env, robot), np.sum(data.qvel[3:5] ** 2)),
        (terms.flat_orientation_l2(env, robot), 1 - axes[8] ** 2),
        (terms.base_height_l2(env, robot, 0.5), (data.qpos[2] - 0.5) ** 2),
        (terms.joint_deviation_l2(env, robot), np.sum((joints - model.key("init").qpos[7:]) ** 2)),
        (terms.joint_vel_l2(env, robot), np.sum(data.qvel[6:] ** 2)),
        (
            terms.joint_pos_limits(env, robot, 0.8),
            np.maximum(0, np.maximum(low + 0.8 - joints, joints - high + 0.8)).sum(),
        ),
        (terms.actuator_force_l2(env, robot), np.sum(data.actuator_force**2)),
        (terms.action_rate_l2(env), (wiggle(env, 15) - wiggle(env, 14)).square().sum().item()),
        (terms.contact_count(env, feet), touching.sum()),
        (terms.feet_slip(env, robot, feet), np.sum(speeds[touching, 3:5] ** 2)),
        (
            terms.FeetFollowGait(env, robot, feet, command, 0.5, (0, 0.5, 0.5, 0), 0.08)(),
            (1 - lift_error.mean() + np.mean(touching == (swing < 0.1))) / 2,
        ),
        (
            terms.FeetFollowGait(env, robot, feet, command, 0.5, (0, 0.5, 0.5, 0), 0.08, worst=1.0)(),
            min(1 - lift_error + (touching == (swing < 0.1))) / 2,
        ),
    ]:
        assert ours.item() == pytest.approx(expected, rel=1e-3, abs=1e-6)
    tilt = np.arccos(axes[8])
    assert terms.fallen(env, robot, max_tilt=0.9 * tilt).item() and not terms.fallen(env, robot, 1.1 * tilt).item()
    assert terms.fallen(env, robot, 3.0, min_height=data.qpos[2] + 0.01).item()
    feet.landed_after[:] = torch.tensor([0.5, 0.1, 0, 0])
    assert terms.feet_air_time(env, feet, command, threshold=0.2).item() == pytest.approx(0.3 - 0.1)


def test_curricula():
    assert terms.linear_schedule({"iteration": 15}, 0.0, points=((10, 1.0), (20, 3.0))) == 2.0
    rule = {"metric": "m", "above": 0.5, "step": 0.3, "until": 1.0}
    assert [terms.advance_when({"m": m}, value, **rule) for m, value in [(0, 0.5), (1, 0.5), (1, 0.9)]] == [0.5, 0.8, 1]
