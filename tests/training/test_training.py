from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import assert_same, next_rollouts, read_json, read_metrics, settings, task
from mjfleet import (
    ConfigError,
    CurriculumTermCfg,
    ObservationGroupCfg,
    ObservationTermCfg,
    RewardTermCfg,
    train,
)
from mjfleet.training.driver import Driver
from mjfleet.training.rounds import TrainingShard


def test_same_seed_gives_the_same_weights():
    runs = [train(task("go1_flat"), settings(name, seed=seed)) for name, seed in [("a", 1), ("b", 1), ("c", 2)]]
    assert runs[0]["weights_sha256"] == runs[1]["weights_sha256"] != runs[2]["weights_sha256"]
    assert runs[0] == read_json("a/summary.json") and runs[0]["env_steps"] == 3 * 8 * 8


def test_round_is_a_pure_function_of_snapshot_and_plan():
    driver = Driver(task("go1_flat", episode_length_s=0.2), settings(actors=1))
    with driver.fleet:
        driver.iterate()
        driver.snapshots.take()
        driver.iterate()
        outcomes = []
        for _ in range(2):  # the second time in a new shard, from the snapshot and the round after it
            driver.fleet.ask(driver.plan().request())
            outcomes += driver.fleet.each(lambda shard: (shard, vars(shard.rollout()), shard.snapshot()))
            driver.fleet.rewind()
    (original, rollout, snapshot), (fresh, rollout_again, snapshot_again) = outcomes
    assert fresh is not original
    torch.testing.assert_close(rollout, rollout_again, rtol=0, atol=0)
    assert_same(snapshot, snapshot_again)


def test_time_outs_carry_their_true_final_observation():
    clock = ObservationTermCfg(lambda env: env.clock.step[:, None].float())
    cfg = task("cartpole", episode_length_s=0.2, observations={"actor": ObservationGroupCfg({"clock": clock})})
    driver = Driver(cfg, settings(actors=1))
    with driver.fleet:
        driver.iterate()
        rollout = next_rollouts(driver)[0]
    assert rollout.final_index.tolist() == rollout.truncated.nonzero().tolist() and not rollout.terminated.any()
    assert rollout.final_observations["actor"].unique().tolist() == [5]
    assert rollout.observations["actor"][1:][rollout.truncated].unique().tolist() == [0]
    assert len(rollout.final_index[:, 0].unique()) > 2, "time-outs are staggered"


def test_shards_differ_in_their_worlds_but_share_one_normalizer():
    driver = Driver(task("cartpole"), settings())
    with driver.fleet:
        first = next_rollouts(driver)
    assert not torch.isclose(first[0].actions, first[1].actions).any()

    driver = Driver(task("cartpole"), settings())
    with driver.fleet:
        driver.iterate()
        driver.fleet.each(TrainingShard.collect, driver.plan())
        means = driver.fleet.each(lambda shard: shard.policy.normalizer.mean)
    everything = torch.cat([rollout.observations["actor"][:-1] for rollout in first], dim=1)
    for mean in means:
        torch.testing.assert_close(mean, everything.mean(dim=(0, 1)))


def test_one_worlds_nan_is_counted_and_never_reaches_the_weights():
    def poison(env):
        return torch.where((env.clock.world_ids == 5) & (env.clock.step == 3), torch.nan, 1.0)

    rewards = {"poison": RewardTermCfg(poison)}
    driver = Driver(task("cartpole", rewards=rewards), settings())
    with driver.fleet:
        metrics = [driver.iterate() for _ in range(3)]
    assert sum(row["fleet/diverged"] for row in metrics) == 24 // 3
    assert all(np.isfinite(list(row.values())).all() for row in metrics)
    assert all(value.isfinite().all() for value in driver.learner.policy.state_dict().values())


def curriculum_task():
    ramp = {"metric": "episode/length", "above": 0, "step": 0.25, "until": 9}
    curriculum = {"ramp": CurriculumTermCfg("advance_when", ramp, target="rewards.alive", start=1.0)}
    cfg = task("go1_flat", curriculum=curriculum, episode_length_s=0.3)
    return replace(cfg, rewards={**cfg.rewards, "alive": RewardTermCfg("alive", weight=0.0)})


def test_curriculum_reaches_the_shards():
    train(curriculum_task(), settings())
    assert [row["reward/alive"] for row in read_metrics("run")] == pytest.approx([1.0, 1.25, 1.5])


def test_curriculum_on_a_metric_that_does_not_exist_is_refused():
    rule = {"metric": "episode/lenght", "above": 0, "step": 1, "until": 9}
    cfg = task("cartpole", curriculum={"c": CurriculumTermCfg("advance_when", rule, target="rewards.effort")})
    with pytest.raises(ConfigError, match="Did you mean 'episode/length'"):
        Driver(cfg, settings())


def test_resume_is_exact():
    whole = train(curriculum_task(), settings("whole", iterations=5))
    train(curriculum_task(), settings("parts", iterations=2))
    assert train(curriculum_task(), settings("parts", iterations=5, resume=True)) == whole
    untimed = [
        [
            {key: value for key, value in row.items() if "time/" not in key and "per_s" not in key}
            for row in read_metrics(name)
        ]
        for name in ("whole", "parts")
    ]
    assert untimed[0] == untimed[1]


def test_a_run_is_never_overwritten():
    train(task("cartpole"), settings(iterations=1))
    with pytest.raises(ConfigError, match="holds a run already"):
        train(task("cartpole"), settings())
    with pytest.raises(ConfigError, match="checkpoint and the task differ"):
        train(task("go1_flat"), settings(resume=True))
