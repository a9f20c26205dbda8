from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import assert_same, task, wiggle, zeros
from mjfleet import (
    CommandTermCfg,
    ConfigError,
    EventTermCfg,
    Memory,
    MetricTermCfg,
    ObservationGroupCfg,
    ObservationTermCfg,
    RewardTermCfg,
    TerminationTermCfg,
    make_env,
)


def step_count(env):
    return env.clock.step.float()


def step_column(env):
    return step_count(env)[:, None]


def world_1_at_step_3(env):
    return (env.clock.world_ids == 1) & (env.clock.step == 3)


def nan_once(env):
    return torch.where(world_1_at_step_3(env), torch.nan, 1.0)


def actor(**terms):
    return {"actor": ObservationGroupCfg(terms)}


def run(env, steps):
    env.reset()
    return [env.step(wiggle(env, step)) for step in range(steps)]


def test_observation_after_a_reset_shows_the_new_pose(backend):
    feet = ObservationTermCfg("site_pos", {"robot": {"site_names": ".*foot"}})
    terms = actor(feet=feet, gravity=ObservationTermCfg("projected_gravity"), speed=ObservationTermCfg("base_lin_vel"))
    env = make_env(task("go1_flat", observations=terms, events={}, episode_length_s=0.2), 2, backend)
    start = env.reset()["actor"]
    last = [env.step(wiggle(env, step)) for step in range(10)][-1]
    assert torch.equal(last.observations["actor"], start)
    assert (last.endings.observations["actor"] - start).abs().max() > 0.02


def test_sparse_reset_leaves_other_worlds_history_and_timers_alone():
    cfg = task("go1_flat", "+task.observations.actor.history=3", "task.commands.velocity.interval_s=[0.06,0.14]")
    calm, disturbed = make_env(cfg, 4), make_env(cfg, 4)
    calm.reset(), disturbed.reset()
    commands = set()
    for step in range(12):
        for env in (calm, disturbed):
            env.step(wiggle(env, step))
        disturbed.reset(torch.tensor([0, 2]))
        assert_same(*({name: rows[[1, 3]] for name, rows in env.snapshot().items()} for env in (calm, disturbed)))
        commands.add(calm.commands["velocity"].value[1, 0].item())
    assert 2 <= len(commands) <= 5


def test_time_out_truncates_and_failure_terminates():
    ends = {"fail": TerminationTermCfg(world_1_at_step_3)}
    steps = run(make_env(task("cartpole", terminations=ends, metrics={}, episode_length_s=0.2), 3), 5)
    assert [item.terminated.tolist() for item in steps] == [[False, step == 2, False] for step in range(5)]
    assert [item.truncated.tolist() for item in steps] == [[step == 4, False, step == 4] for step in range(5)]
    failure, time_outs = steps[2].endings.episodes, steps[4].endings.episodes
    assert failure["termination/fail"].tolist() == [True] and failure["success"].tolist() == [False]
    assert time_outs["length"].tolist() == [5, 5] and time_outs["success"].all()
    assert time_outs["return"][0].item() == pytest.approx(sum(item.reward[0].item() for item in steps))

    ends = {"soft": TerminationTermCfg(world_1_at_step_3, time_out=True)}
    last = run(make_env(task("cartpole", terminations=ends), 3), 3)[-1]
    assert last.truncated.tolist() == [False, True, False] and not last.terminated.any()


def test_observations_are_noised_then_clipped_then_scaled_then_stacked():
    groups = {
        "actor": ObservationGroupCfg(
            {"t": ObservationTermCfg(step_column, noise=0.25, clip=(-9, 2), scale=10)}, history=3
        ),
        "critic": ObservationGroupCfg(extends="actor", history=4),
    }
    steps = run(make_env(task("cartpole", observations=groups), 500), 3)
    assert [item.observations["critic"][0].tolist() for item in steps[1:]] == [[0, 0, 10, 20], [0, 10, 20, 20]]
    noisy = steps[-1].observations["actor"]
    assert 7.5 <= noisy[:, 0].min() < 7.7 and 12.3 < noisy[:, 0].max() <= 12.5
    assert (noisy[:, 2] == 20).all()


def test_rewards_are_weighted_rates_and_metrics_are_reduced():
    def hill(env):
        return -1 - (step_count(env) - 2).abs()

    rewards = {"a": RewardTermCfg(step_count, weight=2.0), "b": RewardTermCfg("alive", weight=-5.0)}
    metrics = {how: MetricTermCfg(hill, reduce=how) for how in ("mean", "last", "max")}
    env = make_env(task("cartpole", rewards=rewards, metrics=metrics, min_reward=-1.0, episode_length_s=0.16), 1)
    steps = run(env, 4)
    assert [item.reward.item() for item in steps] == pytest.approx([-0.04, -0.04, 0.04, 0.12])
    assert [steps[-1].endings.episodes[f"metrics/{how}"].item() for how in metrics] == [-2, -3, -1]
    env.configure({"rewards.b": 0.0})
    assert env.step(zeros(env)).reward.item() == pytest.approx(0.08)


def test_joint_actions_go_by_joint_order_and_not_actuator_order():
    env = make_env(task("go1_flat", "randomization=none"), 1)
    env.reset()
    env.step(torch.arange(12.0)[None] / 100)
    robot, model = env.scene["robot"], env.scene.model
    assert robot.names["actuator"] != robot.joint_names
    for number, name in enumerate(robot.joint_names):
        target = robot.data.default_joint_pos[number] + 0.3 * number / 100
        assert env.scene.ctrl[0, model.actuator(f"robot/{name}").id] == pytest.approx(target.item())


def test_interval_events_fire_on_each_worlds_own_timer():
    fired = []

    def note(env, ids):
        fired.extend(zip(ids.tolist(), env.clock.step[ids].tolist(), strict=True))

    env = make_env(task("cartpole", events={"note": EventTermCfg(note, interval_s=(0.2, 0.4))}), 8)
    fired.clear()
    run(env, 60)
    gaps = [np.diff([0] + [step for who, step in fired if who == world]) for world in range(8)]
    assert set(np.concatenate(gaps)) == set(range(5, 11))
    assert len({tuple(gap) for gap in gaps}) == 8


def test_commands_stay_within_their_ranges_which_a_curriculum_can_narrow():
    env = make_env(task("go1_flat"), 1000)
    for scale in (1.0, 0.5):
        env.configure({"commands.velocity": scale})
        env.reset()
        goals = env.commands["velocity"].value
        np.testing.assert_allclose(goals.abs().amax(0), np.array([1, 0.5, 1]) * scale, rtol=0.02)
        assert 0.03 < (goals == 0).all(dim=1).float().mean() < 0.07


class Odometer:
    def __init__(self, env, memory: Memory):
        self.env, self.total = env, memory.zeros("total")

    def __call__(self):
        return self.total.add_(self.env.sim.qvel[:, 0].abs())


def test_snapshot_holds_all_state(backend):
    cfg = task("go1_flat", "+task.observations.actor.history=2", "task.commands.velocity.interval_s=[0.1,0.2]")
    cfg = replace(cfg, episode_length_s=0.3, rewards={**cfg.rewards, "odometer": RewardTermCfg(Odometer)})
    original, twin = make_env(cfg, 3, backend, seed=5), make_env(cfg, 3, backend, seed=6)
    run(original, 22)
    twin.restore(original.snapshot())
    for step in range(20 if original.device.type == "cpu" else 0):  # CUDA does not repeat itself exactly
        left, right = original.step(wiggle(original, step)), twin.step(wiggle(twin, step))
        assert torch.equal(left.reward, right.reward)
        assert_same(left.observations, right.observations)
    assert_same(original.snapshot(), twin.snapshot())


def explode(env, ids):
    ids = ids[world_1_at_step_3(env)[ids]]
    env.sim.set_velocity(ids, torch.full((len(ids), 2), 1e5, device=env.device))


@pytest.mark.parametrize(
    ("changes", "step"),
    [
        ({"events": {"explode": EventTermCfg(explode, interval_s=(0.04, 0.04))}}, 3),
        ({"rewards": {"nan": RewardTermCfg(nan_once)}}, 2),
        ({"observations": actor(nan=ObservationTermCfg(lambda env: nan_once(env)[:, None]))}, 3),
    ],
)
def test_a_world_that_breaks_down_is_ended_and_shows_no_nan(backend, changes, step):
    steps = run(make_env(task("cartpole", **changes), 3, backend), 5)
    assert [item.diverged.tolist() for item in steps] == [[False, i == step, False] for i in range(5)]
    assert steps[step].terminated[1] and steps[step].reward[1] == 0
    assert steps[step].endings.episodes["termination/diverged"].tolist() == [True]
    assert all(item.reward.isfinite().all() and item.observations["actor"].isfinite().all() for item in steps)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rewards": {"r": RewardTermCfg("action_rate")}}, "task.rewards.r: .*Did you mean 'action_rate_l2'"),
        ({"rewards": {"r": RewardTermCfg("nowhere.f")}}, "task.rewards.r: cannot import"),
        ({"rewards": {"r": RewardTermCfg("base_height_l2")}}, "'height' is missing"),
        ({"rewards": {"r": RewardTermCfg("base_height_l2", {"hieght": 1})}}, "Did you mean 'height'"),
        ({"rewards": {"r": RewardTermCfg("base_height_l2", {"height": "tall"})}}, "params.height: expected a number"),
        ({"rewards": {"r": RewardTermCfg("joint_vel")}}, "not one value per world"),
        ({"rewards": {"r": RewardTermCfg("track_lin_vel")}}, "unknown command"),
        ({"observations": actor(o=ObservationTermCfg("alive"))}, r"not \(worlds, size\)"),
        ({"commands": {"c": CommandTermCfg("VelocityCommand", {"lin_vel_x": [1, -1]})}}, "c: lin_vel_x must be"),
        ({"events": {"e": EventTermCfg("ResetRoot")}}, "task.events.e: robot has a fixed base"),
    ],
)
def test_bad_terms_are_refused_by_name(changes, message):
    with pytest.raises(ConfigError, match=message):
        make_env(task("cartpole", **changes), 2)
