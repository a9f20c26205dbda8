"""Real actors on a real Ray, which the tests share. They are killed by their process ids."""

import os
import random
import signal
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from helpers import command, iterations_done, read_json, read_metrics, settings, task, wait_until
from mjfleet import (
    BackendCfg,
    ConfigError,
    FleetCfg,
    GroupCfg,
    MetricTermCfg,
    Observer,
    RunError,
    TrainCfg,
    train,
)
from mjfleet.fleet.ray_runtime import embedded_ray
from mjfleet.fleet.ray_worker import RayWorker
from mjfleet.storage.checkpoint import Checkpoint


@pytest.fixture(scope="module", autouse=True)
def _ray():
    with embedded_ray(2):
        yield


def on_ray(folder="run", iterations=6, **fleet):
    return settings(folder, iterations, fleet=FleetCfg(8, actors=2, **fleet))


def signal_at(iteration, actor, number):
    class Saboteur(Observer):
        def iterated(self, run, metrics):
            if metrics["iteration"] == iteration:
                os.kill(run.driver.fleet.workers.addresses[actor]["pid"], number)

    return Saboteur()


def test_undisturbed_and_killed_actors_and_killed_driver_end_with_the_same_weights(cli):
    shared = (
        *("experiment=lift_clutter", "scene.entities.object.curriculum.every=4", "randomization=adr"),
        *("randomization.adr.episodes=2", "task.episode_length_s=0.5", "fleet.num_envs=18", "fleet.actors=2"),
        *("train.iterations=24", "train.checkpoint_every=7", "algo.steps=8", "logger=none"),
    )
    cli("train", *shared, "fleet=inline", "run.dir=calm")

    def kill_actors(dice=random.Random(0)):  # noqa: B008
        for after in (3, 11):
            wait_until(lambda: iterations_done("actors") >= after)  # noqa: B023
            time.sleep(dice.uniform(0, 0.1))
            with suppress(ProcessLookupError):
                os.kill(dice.choice(read_json("actors/fleet.json"))["pid"], signal.SIGKILL)

    (killer := threading.Thread(target=kill_actors)).start()
    assert cli("train", *shared, "run.dir=actors")[0] == 0
    killer.join()

    with subprocess.Popen(command("train", *shared, "run.dir=driver"), stdout=subprocess.DEVNULL) as driver:
        try:
            wait_until(lambda: iterations_done("driver") >= 10, driver)
            driver.send_signal(signal.SIGSTOP)
            family = psutil.Process(driver.pid).children(recursive=True)
            code, output = cli("train", *shared, "run.dir=driver", "run.resume=true")
            assert code == 2 and "another process is writing" in output
        finally:
            driver.kill()
    assert iterations_done("driver") < 24
    with Path("driver/metrics.jsonl").open("a") as file:
        file.write('{"iteration": 99, "torn')
    assert cli("train", *shared, "run.dir=driver", "run.resume=true")[0] == 0
    for process in psutil.wait_procs(family, timeout=1)[1]:
        with suppress(psutil.NoSuchProcess):  # Ray's two agents take a minute or more to notice
            assert process.status() == psutil.STATUS_ZOMBIE or "Agent" in process.name()
            process.kill()

    calm, actors, resumed = (read_json(name, "summary.json") for name in ("calm", "actors", "driver"))
    assert calm["weights_sha256"] == actors["weights_sha256"] == resumed["weights_sha256"]
    assert actors["actor_restarts"] >= 1 and calm["actor_restarts"] == 0
    assert [row["iteration"] for row in read_metrics("driver")] == list(range(1, 25))
    first, last = read_metrics("calm")[::23]
    assert first["randomization/gains/low"] != last["randomization/gains/low"], "the ranges must have moved"


def test_hung_actor_is_replaced(monkeypatch):
    monkeypatch.setattr("mjfleet.fleet.workers._SHORTEST_S", 5.0)
    summary = train(task("cartpole"), on_ray(), [signal_at(2, 1, signal.SIGSTOP)])
    assert summary["actor_restarts"] == 1
    assert summary["weights_sha256"] == train(task("cartpole"), settings("calm", 6))["weights_sha256"]


def test_relayed_fleet_loses_its_relay_and_a_neighbour_and_ends_as_if_undisturbed(monkeypatch):
    monkeypatch.setattr("mjfleet.fleet.routes.RELAY_FROM", 3)
    calls, references = [], RayWorker.references
    monkeypatch.setattr(RayWorker, "references", lambda *args: calls.append(args[2]) or references(*args))
    cfg, fleet = task("cartpole", episode_length_s=0.1), FleetCfg(150, actors=3, snapshot_every=2)
    kills = [signal_at(3, 0, signal.SIGKILL), signal_at(4, 2, signal.SIGKILL)]
    hurt = train(cfg, settings("hurt", 6, fleet=fleet), kills)
    calm = train(cfg, settings("calm", 6, fleet=replace(fleet, inline=True)))
    assert calls[:4] == ["relay"] * 4 and calls[-1] == "relay"
    assert hurt["actor_restarts"] == 2 and hurt["weights_sha256"] == calm["weights_sha256"]
    for name in ("episode/return", "episode/count", "reward/balanced"):
        assert [row[name] for row in read_metrics("hurt")] == [row[name] for row in read_metrics("calm")]


def test_fault_that_repeats_stops_the_run_with_its_own_error_and_a_checkpoint():
    def faulty(env):
        if (env.clock.step[env.clock.world_ids == 3] > 20).any():
            raise KeyError("my own bug")
        return env.clock.step

    faulty.__module__ = "__main__"  # so that it is sent by value
    cfg = task("cartpole", metrics={"faulty": MetricTermCfg(faulty)}, episode_length_s=1e4)
    with pytest.raises(RunError, match=r"(?s)actor 1 failed 2 times.*in faulty.*KeyError: 'my own bug'"):
        train(cfg, on_ray())
    assert read_json("run/summary.json")["status"] == "failed"
    assert Checkpoint.load(next(Path("run/checkpoints").iterdir())).iteration == len(read_metrics("run")) == 2


def test_two_learners_get_their_samples_from_the_shards_and_survive_losing_one():
    class Inspector(Observer):
        def iterated(self, run, metrics):
            states = [
                worker.submit("call", "learner", lambda it: it.learner.state_dict()).result()
                for worker in run.driver._learners._group
            ]
            for state in states:
                assert all(
                    (state["policy"][name] == value).all()
                    for name, value in run.driver.learner.state_dict()["policy"].items()
                )

    calm = train(task("cartpole"), on_ray("calm", 4, learners=2), [Inspector()])
    hurt = train(task("cartpole"), on_ray("hurt", 4, learners=2), [signal_at(2, 3, signal.SIGKILL)])
    assert hurt["actor_restarts"] == 1 and hurt["weights_sha256"] == calm["weights_sha256"]


def test_overlap_lags_by_one_round_and_repeats_exactly_wherever_it_runs():
    def overlapped(folder, iterations, resume=False, **fleet):
        cfg = settings(folder, iterations, resume=resume, fleet=FleetCfg(8, actors=2, overlap=True, **fleet))
        return train(task("cartpole"), cfg)["weights_sha256"]

    overlapped("parts", 3, learners=1)
    assert overlapped("parts", 6, resume=True) == overlapped("whole", 6, inline=True)
    train(task("cartpole"), settings("in_turn", 2))
    lagged, in_turn = read_metrics("whole"), read_metrics("in_turn")
    assert "learn/kl" not in lagged[0] and lagged[1]["learn/value_loss"] == in_turn[0]["learn/value_loss"]


def test_learner_can_live_in_a_warp_actor():
    groups = (GroupCfg(BackendCfg("pool")), GroupCfg(BackendCfg("warp")))

    class Counter(Observer):
        def iterated(self, run, metrics):
            assert len(run.driver.fleet.workers.live) == 2 and run.driver.fleet.learner_actors == [1]

    cfg = settings(iterations=3, fleet=FleetCfg(8, groups=groups, colocate=True))
    assert train(task("cartpole"), cfg, [Counter()])["status"] == "finished"
    assert read_metrics("run")[-1]["learn/kl"] > 0


def test_resource_that_this_machine_lacks_is_named():
    cfg = replace(on_ray(), fleet=FleetCfg(8, groups=(GroupCfg(resources={"lidar": 2}),)), train=TrainCfg(1))
    with pytest.raises(ConfigError, match="needs 2 lidar, and there are 0"):
        train(task("cartpole"), cfg)
