"""Actors leave and return. Only Ray's word that a node drains is stood in for; tests/cluster has the real one."""

import pytest

from helpers import settings, task, wait_until
from mjfleet import FleetCfg, Observer, train
from mjfleet.fleet.ray_runtime import embedded_ray
from mjfleet.training.driver import Driver


@pytest.fixture(autouse=True)
def _look_every_round(monkeypatch):
    monkeypatch.setattr("mjfleet.fleet.workers._DRAIN_CHECK_S", 0.0)


def drain(workers, *actors):
    workers.node_ids |= dict.fromkeys(actors, "spot")
    workers._draining_nodes = lambda: {"spot"} if actors else set()


def owners(fleet):
    return [shard.actor for shard in fleet.shards]


def test_shards_and_the_learner_return_to_their_actors_and_no_update_is_lost():
    seen = []

    class Spot(Observer):
        def iterated(self, run, metrics):
            fleet = run.driver.fleet
            seen.append((owners(fleet), run.driver._learners._actors.copy()))
            if metrics["iteration"] == 2:
                drain(fleet.workers, 1, 2)
            if metrics["iteration"] == 4:
                drain(fleet.workers)
            if metrics["iteration"] == 5:
                wait_until(lambda: fleet.workers.readmit() or len(fleet.workers.live) == 3)

    with embedded_ray(2):
        fleet = FleetCfg(8, actors=2, learners=1, overlap=True)
        summary = train(task("cartpole"), settings("run", 7, fleet=fleet), [Spot()])
    assert seen[1] == seen[6] == ([0, 1], [2]) and seen[3] == ([0, 0], [0])
    calm = train(task("cartpole"), settings("calm", 7, fleet=FleetCfg(8, actors=2, inline=True, overlap=True)))
    assert summary["weights_sha256"] == calm["weights_sha256"] and summary["actor_restarts"] == 0


def test_actor_that_missed_a_balancing_gets_worlds_again():
    driver = Driver(task("cartpole"), settings(fleet=FleetCfg(12, actors=3, inline=True)))
    with driver.fleet as fleet:
        drain(fleet.workers, 2)
        driver.iterate()
        fleet.redistribute({0: 7, 1: 5})
        driver.iterate()
        assert owners(fleet) == [0, 1]
        drain(fleet.workers)
        metrics = driver.iterate()
    assert [metrics[f"fleet/actor/{actor}/worlds"] for actor in range(3)] == [4, 4, 4]


def test_last_actors_stay_on_a_draining_node():
    driver = Driver(task("cartpole"), settings())
    with driver.fleet as fleet:
        drain(fleet.workers, 0, 1)
        driver.iterate()
        assert owners(fleet) == [0, 1] and len(fleet.workers.live) == 2
