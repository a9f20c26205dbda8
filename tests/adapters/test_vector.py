import json
import os
import subprocess
import sys
from contextlib import closing

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.wrappers import vector as wrappers

from helpers import wandb_history, wandb_records
from mjfleet import ConfigError, ResetPlan, make_vec


def vec(*overrides, task="cartpole", worlds=6, actors=2, **options):
    return make_vec(task, ["fleet=inline", f"fleet.num_envs={worlds}", f"fleet.actors={actors}", *overrides], **options)


def actions(env, step):
    return np.sin(np.arange(np.prod(env.action_space.shape)) + 0.3 * step).reshape(env.action_space.shape)


def test_draws_and_trajectories_do_not_depend_on_the_layout():
    results = []
    for actors, backend in [(1, "pool"), (2, "pool"), (3, "pool"), (1, "warp")]:
        env = vec(
            f"backend={backend}",
            "randomization=strong",
            "task.episode_length_s=0.3",
            "task.terminations.fell=null",
            task="go1_flat",
            actors=actors,
        )
        path, draws = [env.reset(seed=4)[0]["actor"]], []
        for step in range(40):
            seen, *_, info = env.step(actions(env, step))
            path.append(seen["actor"])
            draws += [values for name, values in info.items() if name.startswith("param/")]
        results.append((np.array(path), np.array(draws), env.read_field("body_mass", range(6)).astype(np.float32)))
    first, *others, warp = results
    assert first[1].shape == (2 * 7, 6)
    for _, draws, masses in (*others, warp):
        np.testing.assert_allclose(draws, first[1], rtol=1e-15)
        np.testing.assert_array_equal(masses, first[2])
    for path, _, _ in others:
        np.testing.assert_allclose(path, first[0], atol=1e-6)


def test_seeding_follows_gymnasium():
    env = vec()
    first, second = env.reset(seed=3)[0], env.reset()[0]
    assert first in env.observation_space and not np.isclose(first["actor"], second["actor"]).any()
    env.step(env.action_space.sample())
    np.testing.assert_array_equal(env.reset(seed=3)[0]["actor"], first["actor"])
    np.testing.assert_array_equal(env.reset()[0]["actor"], second["actor"])
    listed = env.reset(seed=[3, 4, 5, 6, 7, 99])[0]["actor"]
    assert (listed == first["actor"]).all(axis=1).tolist() == [True] * 5 + [False]


def test_autoreset_modes_tell_the_same_story():
    envs = {
        mode: vec("task.episode_length_s=0.12", autoreset_mode=mode) for mode in ("NextStep", "SameStep", "Disabled")
    }
    last = {}
    for mode, env in envs.items():
        env.reset(seed=0)
        last[mode] = [env.step(actions(env, step)) for step in range(3)][-1]
        assert last[mode][3].all() and not last[mode][2].any()
    final, (start, *_, info) = last["NextStep"][0]["actor"], last["SameStep"]
    np.testing.assert_array_equal([seen["actor"] for seen in info["final_obs"]], final)
    assert info["final_info"]["termination/time_out"].all() and last["NextStep"][4]["_success"].all()

    seen, reward, terminated, truncated, info = envs["NextStep"].step(np.full((6, 1), np.nan))
    assert not (reward.any() or terminated.any() or truncated.any() or info)
    np.testing.assert_array_equal(seen["actor"], start["actor"])
    with pytest.raises(gymnasium.error.ResetNeeded):
        envs["Disabled"].step(actions(env, 0))
    mask = np.arange(6) < 2
    seen, _ = envs["Disabled"].reset(options={"reset_mask": mask})
    np.testing.assert_array_equal(seen["actor"], np.where(mask[:, None], start["actor"], final))


def test_gymnasiums_wrappers_work_over_ray_actors():
    base = make_vec("cartpole", ["fleet.actors=2", "fleet.num_envs=6", "task.episode_length_s=0.2"])
    counted = wrappers.RecordEpisodeStatistics(base)
    env = wrappers.NormalizeReward(wrappers.NormalizeObservation(wrappers.FlattenObservation(counted)))
    with closing(wrappers.DictInfoToList(wrappers.ClipAction(env))) as env:
        assert isinstance(base, gymnasium.vector.VectorEnv)
        assert os.getpid() not in {shard["pid"] for shard in base.fleet.describe()}
        env.reset(seed=0)
        steps = [env.step(actions(env, step)) for step in range(11)]
    assert steps[-1][0].shape == (6, 5)
    assert [steps[step][4][0]["episode"]["l"] for step in (4, 10)] == [5, 5]
    plain = vec("task.episode_length_s=0.2")
    plain.reset(seed=0)
    returns = sum(plain.step(actions(plain, step))[1] for step in range(5))
    np.testing.assert_allclose([info["episode"]["r"] for info in steps[4][4]], returns)
    with pytest.raises(gymnasium.error.ClosedEnvironmentError):
        base.reset()


def test_reset_by_plan_goes_only_to_the_owners(monkeypatch):
    env, called = vec(actors=3), []
    before, call = env.reset()[0]["actor"], env.fleet.call
    monkeypatch.setattr(
        env.fleet, "call", lambda method, arguments: called.append(set(arguments)) or call(method, arguments)
    )
    plan = env.plan_reset([4, 1], fields=["gravity"])
    plan.qpos[:, 0], plan.fields["gravity"][:, 2] = torch.tensor([0.4, 0.1]), torch.tensor([-4.0, -1.0])
    after = env.reset_worlds(plan)["actor"]
    assert called == [{1}]
    np.testing.assert_array_equal(after[[0, 2, 3, 5]], before[[0, 2, 3, 5]])
    np.testing.assert_allclose(after[[4, 1], 0], [0.4, 0.1])
    assert env.read_field("gravity", [4, 0, 1], [2]).tolist() == [[-4], [-9.81], [-1]]

    only_fields = env.reset_worlds(ResetPlan(torch.tensor([0]), fields={"gravity": torch.zeros(1, 3)}))["actor"]
    assert only_fields[0, 0] != 0, "the task's own reset events still act"
    env.reset_worlds([4])
    assert env.read_field("gravity", [4, 0])[:, 2].tolist() == [-9.81, 0]


def test_indexed_write_changes_only_its_elements(backend):
    env = vec(f"backend={backend.name}")
    env.reset()
    expected = env.read_field("body_mass", range(6))
    expected[[5, 2], 3] = 0.5, 0.25
    env.write_field("body_mass", [5, 2], [[0.5], [0.25]], elements=[3])
    np.testing.assert_array_equal(env.read_field("body_mass", range(6)), expected)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda env: env.reset_worlds([6]), "from 0 to 5"),
        (lambda env: env.reset_worlds([1, 1]), "twice"),
        (
            lambda env: env.reset_worlds(ResetPlan(torch.tensor([0]), torch.zeros(1, 9))),
            r"qpos: expected shape \(1, 2\)",
        ),
        (lambda env: env.write_field("body_mass", [0], [[-1.0]], [1]), "not be negative"),
        (lambda env: env.write_field("mass", [0], [[1.0]]), "Did you mean 'body_mass'"),
        (lambda env: env.step(np.zeros(6)), r"actions must be \(6, 1\)"),
        (lambda env: env.reset(options={"mask": []}), "reset_mask"),
        (lambda env: vec("algo.gamma=0.5"), "would do nothing"),
        (lambda env: vec("randomization=adr"), "randomization.adr"),
    ],
)
def test_misuse_is_refused(misuse, message):
    env = vec()
    env.reset()
    with pytest.raises(ConfigError, match=message):
        misuse(env)


RSL_RL = """
import mjfleet, torch
from rsl_rl.runners import OnPolicyRunner

torch.manual_seed(0)
env = mjfleet.RslRlVecEnv(mjfleet.make_vec("cartpole", ["fleet=inline"], autoreset_mode="SameStep"))
network = {"class_name": "MLPModel", "hidden_dims": [64, 64], "obs_normalization": True}
config = {
    "num_steps_per_env": 32,
    "obs_groups": {"actor": ["actor"], "critic": ["actor"]},
    "actor": {**network, "distribution_cfg": {"class_name": "GaussianDistribution", "init_std": 0.8}},
    "critic": dict(network),
    "algorithm": {"class_name": "PPO", "gamma": 0.98, "desired_kl": 0.02, "entropy_coef": 0.0, "rnd_cfg": None},
}
runner = OnPolicyRunner(env, config)
runner.learn(70, init_at_random_ep_len=True)
policy, upright = runner.get_inference_policy(), []
with torch.inference_mode():
    for _ in range(200):
        log = env.step(policy(env.get_observations()))[3].get("log", {})
        upright += [log["/metrics/success"]] if log else []
print(len(upright), sum(upright) / len(upright))
"""


needs_rsl_rl = pytest.mark.skipif("MJFLEET_TEST_PEERS" not in os.environ, reason="rsl_rl is not installed; see .ci/run")


def with_rsl_rl(program, **variables):
    paths = os.pathsep.join([*sys.path, os.environ["MJFLEET_TEST_PEERS"]])
    environment = os.environ | {"PYTHONPATH": paths} | variables
    result = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


@needs_rsl_rl
def test_rsl_rl_logs_to_wandb_and_explores_with_rnd():
    program = RSL_RL[: RSL_RL.index("runner = ")].replace('"fleet=inline"', '"fleet=inline", "fleet.num_envs=8"')
    program += """
config["save_interval"] = 10
config["logger"] = {"class_name": "WandbLogWriter", "project_name": "test"}
config["obs_groups"]["rnd_state"] = ["actor"]
config["algorithm"]["rnd_cfg"] = {"weight": 2.0, "num_outputs": 4,
    "predictor_hidden_dims": [8], "target_hidden_dims": [8]}
runner = OnPolicyRunner(env, config, log_dir="log")
runner.learn(2)
print(runner.alg.rnd.initial_weight)
"""
    result = with_rsl_rl(program, WANDB_MODE="offline")
    assert float(result.stdout.split()[-1]) == pytest.approx(2.0 * 0.04)
    (records,) = wandb_records(".")
    updates = {
        item.key: json.loads(item.value_json) for r in records if r.HasField("config") for item in r.config.update
    }
    assert updates["env_cfg"]["name"] == "cartpole" and any("Loss/rnd" in row for row in wandb_history(records))


@needs_rsl_rl
@pytest.mark.slow
def test_rsl_rl_learns_cartpole_through_the_adapter():
    result = with_rsl_rl(RSL_RL)
    steps_with_endings, success = map(float, result.stdout.split()[-2:])
    print(f"success {success:.2f}")
    assert steps_with_endings > 50 and success > 0.8
