from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import read_json, read_metrics, settings, task
from mjfleet import (
    BackendCfg,
    ConfigError,
    FleetCfg,
    GroupCfg,
    MetricTermCfg,
    ObservationGroupCfg,
    ObservationTermCfg,
    train,
)
from mjfleet.training.driver import Driver
from mjfleet.training.rounds import TrainingShard


def by_world(driver, read):
    """A value that each shard reads from its env, by global id."""
    parts = driver.fleet.each(lambda shard: (shard.env.clock.world_ids.cpu(), read(shard.env).cpu()))
    ids, values = (torch.cat(column) for column in zip(*parts, strict=True))
    return values[ids.argsort()]


def object_mass(env):
    return env.sim.read_field("body_mass", env.sim.all_ids)[:, env.scene["object"].root_body].double()


def mixed(worlds):
    return FleetCfg(worlds, groups=(GroupCfg(BackendCfg("pool")), GroupCfg(BackendCfg("warp"))), inline=True)


def test_variants_do_not_depend_on_the_number_of_actors():
    for actors in (1, 2, 3):
        driver = Driver(task("lift"), settings(actors=actors))
        with driver.fleet:
            assert by_world(driver, object_mass).tolist() == pytest.approx([0.1, 0.1, 0.3, 0.3, 0.2, 0.04, 0.12, 0.08])


def test_mixed_fleet_logs_each_backend_and_variant_and_redeals_on_both():
    driver = Driver(task("lift", randomization={}, episode_length_s=1.0), settings(fleet=mixed(12)))
    with driver.fleet:
        metrics = [driver.iterate() for _ in range(4)][-1]
        before = by_world(driver, lambda env: env.clock.episode)
        dealt = driver.task.variants[:, 0].copy()
        dealt[:2] = 5
        driver.dealer.redeal("object", dealt)
        driver.fleet.each(TrainingShard.collect, replace(driver.plan(), steps=1))
        assert by_world(driver, object_mass)[:4].tolist() == pytest.approx([0.08, 0.08, 0.3, 0.3])
        assert (by_world(driver, lambda env: env.clock.episode) - before).tolist() == [1, 1] + [0] * 10
    for backend in ("pool", "warp"):
        assert (
            metrics[f"fleet/{backend}/return"] != metrics["episode/return"]
            and metrics[f"fleet/{backend}/steps_per_s"] > 0
        )
    assert metrics["variant/object/brick/worlds"] == 2 and metrics["variant/object/brick/length"] > 1
    assert metrics["variant/object/wedge/worlds"] == 0 and "variant/object/wedge/return" not in metrics


def only_the_brick_fails(env):
    return env.sim.world_to_variant["object"] != 1


def failing_brick(*overrides):
    curriculum = "scene.entities.object.curriculum={every: 2, strength: 0.9}"
    metrics = {"success": MetricTermCfg(only_the_brick_fails, reduce="last")}
    return task("lift", f"++{curriculum}", *overrides, metrics=metrics, episode_length_s=0.08)


def test_curriculum_shifts_worlds_toward_failure_and_survives_a_resume():
    fleet = FleetCfg(24, actors=2, inline=True)
    whole = train(failing_brick(), settings("whole", iterations=4, fleet=fleet))
    rows = read_metrics("whole")
    assert rows[0]["variant/object/brick/worlds"] == 4 and rows[2]["variant/object/brick/worlds"] >= 15
    assert rows[2]["variant/object/brick/success"] == 0 and rows[2]["variant/object/cube/success"] == 1
    assert rows[3]["variant/object/wedge/worlds"] == 0
    train(failing_brick(), settings("parts", iterations=2, fleet=fleet))
    assert train(failing_brick(), settings("parts", iterations=4, fleet=fleet, resume=True)) == whole


def test_topologies_get_their_own_shards_under_one_policy():
    cfg = failing_brick("experiment=lift_clutter")
    assert train(cfg, settings(fleet=FleetCfg(18, actors=2, inline=True)))["status"] == "finished"
    assert [shard["num_envs"] for shard in read_json("run/fleet.json")] == [6, 3, 6, 3]
    assert [row["variant/object/clutter/worlds"] for row in read_metrics("run")] == [6, 6, 6]
    with pytest.raises(ConfigError, match="another topology"):
        Driver(cfg, settings()).dealer.redeal("object", np.zeros(8, dtype=int))


def test_topologies_that_look_different_to_the_policy_name_the_term():
    cfg = task("lift", "experiment=lift_clutter")
    everything = {"actor": ObservationGroupCfg({"state": ObservationTermCfg(lambda env: env.sim.qpos)})}
    with pytest.raises(ConfigError, match="'cube' and 'clutter': the size of observation actor.state is 15 .* 29"):
        Driver(replace(cfg, observations=everything), settings())
