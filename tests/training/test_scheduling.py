"""The driver in charge of randomization."""

import numpy as np
import pytest
import torch

from helpers import read_metrics, settings, task
from mjfleet import AdrCfg, ConfigError, FleetCfg, MetricTermCfg, RandomizationTermCfg, RangesCfg, train
from mjfleet.training.driver import Driver

STRENGTH = {"strength": RandomizationTermCfg("motor_strength", (0.8, 1.2), strong=(0.2, 2.0))}


def strong_enough(env):
    return env.sim.read_field("kp", env.sim.all_ids)[:, 0] > 0.6


def cartpole(ranges, seconds=0.08):
    metrics = {"success": MetricTermCfg(strong_enough, reduce="last")}
    return task("cartpole", randomization=STRENGTH, ranges=ranges, metrics=metrics, episode_length_s=seconds)


def logged_ranges(folder="run"):
    return [[row[f"randomization/strength/{end}"] for end in ("low", "high")] for row in read_metrics(folder)]


def test_ranges_follow_a_fixed_schedule():
    train(cartpole(RangesCfg(width=0, schedule=((2, 1.0), (3, 2.0)))), settings(iterations=5))
    np.testing.assert_allclose(logged_ranges(), [[1, 1], [0.9, 1.1], [0.8, 1.2], [0.2, 2], [0.2, 2]])


def test_each_end_widens_until_the_fleet_fails_there_and_a_resume_carries_on():
    cfg, fleet = cartpole(RangesCfg(width=0.5, adr=AdrCfg(episodes=8))), FleetCfg(24, actors=2, inline=True)
    whole = train(cfg, settings("whole", iterations=10, fleet=fleet))
    lows, highs = np.transpose(logged_ranges("whole"))
    assert (lows[0], highs[0], highs[-1]) == pytest.approx((0.9, 1.1, 2.0))
    assert sorted(set(lows[-4:].round(6))) == [0.5, 0.65]  # on either side of the 0.6 that succeeds
    train(cfg, settings("parts", iterations=3, fleet=fleet))
    assert train(cfg, settings("parts", iterations=10, fleet=fleet, resume=True)) == whole
    assert logged_ranges("parts") == logged_ranges("whole")


def held(shard):
    env = shard.env
    masses = env.sim.read_field("body_mass", env.sim.all_ids)
    return list(zip(env.world_ids.tolist(), env.clock.episode.tolist(), masses, strict=True))


def test_driver_tells_the_parameters_of_any_episode_without_the_actors():
    cfg = task("lift", ranges=RangesCfg(width=0.2, schedule=((6, 2.0),)), episode_length_s=0.5)
    driver, seen = Driver(cfg, settings()), []
    with driver.fleet:
        for iteration in range(6):
            driver.iterate()
            seen += [row for rows in driver.fleet.each(held) for row in rows]
            if iteration == 2:
                driver.dealer.redeal("object", driver.task.variants[::-1, 0])
    restored = Driver(cfg, settings(actors=3))
    restored.resume(driver.checkpoint(None))
    assert len({(world, episode) for world, episode, _ in seen}) > 25
    for world, episode, masses in seen:
        torch.testing.assert_close(restored.ledger.parameters(world, episode).fields["body_mass"][0], masses)
    with pytest.raises(ConfigError, match="has not started"):
        restored.ledger.parameters(0, 99)


def test_plan_resets_the_worlds_that_the_driver_names():
    driver = Driver(cartpole(RangesCfg(), seconds=1e4), settings())
    with driver.fleet:
        driver.iterate()
        driver.force_reset([1, 6])
        driver.iterate()
        episodes = {world: episode for rows in driver.fleet.each(held) for world, episode, _ in rows}
    assert [episodes[world] for world in range(8)] == [0, 1, 0, 0, 0, 0, 1, 0]


def test_width_that_would_do_nothing_is_refused():
    terms = {"strength": RandomizationTermCfg("motor_strength", (0.8, 1.2))}
    with pytest.raises(ConfigError, match="no term of the task has a `strong` range"):
        Driver(task("cartpole", "randomization=strong", randomization=terms), settings())
