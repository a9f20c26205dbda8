"""Shards come back from earlier snapshots and the rounds since, whichever stored data is lost."""

import pickle
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

from helpers import read_metrics, settings, task
from mjfleet import FleetCfg, Observer, RangesCfg, RunError, TrainCfg, train
from mjfleet.fleet.store import WorkerFailure
from mjfleet.learn.policy import weights_sha256
from mjfleet.storage.checkpoint import Checkpoint
from mjfleet.storage.run_folder import RunFolder
from mjfleet.training.driver import Driver


def lose(parts, copies=None):
    """As a lost node does. Without Ray, a value is its own reference."""
    for part in parts:
        part.copies[:copies] = [WorkerFailure("gone")] * len(part.copies[:copies])


def weights_after(mishap, overlap=False):
    fleet = FleetCfg(9, actors=3, inline=True, overlap=overlap, snapshot_every=3)
    cfg = task("lift", ranges=RangesCfg(width=0.2, schedule=((8, 2.0),)), episode_length_s=0.3)
    driver = Driver(cfg, settings(fleet=fleet))
    with driver.fleet:
        driver.fleet.workers.node_ids = dict(enumerate("abc"))
        for iteration in range(7):
            driver.iterate()
            if iteration in (1, 4):
                driver.variants.reassign("object", driver.task.variants[::-1, 0])
            mishap(driver)
    return weights_sha256(driver.policy().weights), driver.draws.state_dict()["arrays"][0].tolist()


@pytest.fixture(scope="module")
def undisturbed():
    return {overlap: weights_after(lambda driver: None, overlap) for overlap in (False, True)}


@pytest.mark.parametrize(("copies", "older"), [(1, False), (2, True)])
def test_shards_come_back_from_a_copy_and_else_from_the_start(copies, older, undisturbed, caplog):
    def mishap(driver):
        if driver.iteration == 6:
            assert [len(part.copies) for part in driver.snapshots.history.newest.parts] == [2, 2, 2]
            lose(driver.snapshots.history.newest.parts, copies)
            driver.fleet.rewind()

    caplog.set_level("INFO", "mjfleet")
    assert weights_after(mishap) == undisturbed[False]
    assert "run 3 rounds again" in caplog.text and ("run 6 rounds again" in caplog.text) == older


def test_lost_samples_of_an_overlapped_round_are_collected_again(undisturbed):
    def mishap(driver):
        if driver.iteration in (3, 5, 7):  # before a snapshot, between two, and before the last checkpoint
            lose(driver._unlearned.stored[1:2])

    assert weights_after(mishap, overlap=True) == undisturbed[True]


def test_history_stays_short_without_checkpoints(monkeypatch):
    monkeypatch.setattr("mjfleet.fleet.snapshots._LONGEST_HISTORY", 4)
    driver, lengths = Driver(task("cartpole"), settings()), []
    with driver.fleet:
        for _ in range(10):
            driver.iterate()
            lengths.append(driver.snapshots.history.length)
    assert max(lengths) == 4


def summary_of(worlds, actors=1, *overrides):
    cfg = task("cartpole", "task.episode_length_s=0.12", *overrides)
    driver = Driver(cfg, settings(fleet=FleetCfg(worlds, actors=actors, inline=True)))
    with driver.fleet:
        return driver.fleet.ask(driver.plan().request()).answer


def test_summary_does_not_grow_with_the_worlds():
    few, many = summary_of(64), summary_of(1024)
    assert many.totals.columns()["count"].sum() > 15 * few.totals.columns()["count"].sum() > 1500
    assert len(pickle.dumps(many)) == len(pickle.dumps(few))


def test_figures_are_those_of_all_episodes():
    class Reader:
        value, reads_episodes, metrics, rounds = None, True, dict, []

        def advance(self, latest):
            self.rounds.append(latest.episodes)

    def metrics_of(reads):
        driver = Driver(task("lift", episode_length_s=0.1), settings(fleet=FleetCfg(90, actors=3, inline=True)))
        if reads:
            driver.variants.reads_episodes, driver.variants.advance = True, Reader().advance
        with driver.fleet:
            return driver.iterate(), list(driver.task.scene.axes["object"].sources)

    (metrics, variants), _ = metrics_of(False), metrics_of(True)
    (episodes,) = Reader.rounds
    assert metrics["episode/count"] == len(episodes["return"]) > 300
    assert metrics["episode/return"] == metrics["fleet/pool/return"] == pytest.approx(episodes["return"].mean())
    for index in episodes["variant/object"].unique().tolist():
        own = episodes["return"][episodes["variant/object"] == index]
        assert metrics[f"variant/object/{variants[index]}/return"] == pytest.approx(own.mean())


def test_rounds_go_on_while_a_checkpoint_is_written_and_it_holds_its_own_iteration(monkeypatch):
    later, save = threading.Event(), RunFolder.save
    monkeypatch.setattr(RunFolder, "save", lambda *args: (later.wait(60), save(*args)))

    class Releases(Observer):
        reads_checkpoints = False

        def iterated(self, run, metrics):
            if metrics["iteration"] == 5:
                assert not list(Path("run/checkpoints").iterdir())
                later.set()

    cfg = task("cartpole", "randomization=adr", "randomization.adr.episodes=50", episode_length_s=0.1)
    train(cfg, settings(train=TrainCfg(6, checkpoint_every=3)), [Releases()])
    train(cfg, settings("short", 3))
    meanwhile, at_rest = (Checkpoint.load(Path(name, "checkpoints/0000003.pt")) for name in ("run", "short"))
    torch.testing.assert_close(meanwhile.worlds, at_rest.worlds, rtol=0, atol=0, equal_nan=True)
    torch.testing.assert_close(meanwhile.learner, at_rest.learner, rtol=0, atol=0)
    assert meanwhile.driver["adaptations"]["ranges"] == at_rest.driver["adaptations"]["ranges"]


def test_observer_finds_the_checkpoint_that_was_due():
    found = []

    class Reads(Observer):
        def iterated(self, run, metrics):
            found.append(len(list(Path("run/checkpoints").glob("*.pt"))))

    train(task("cartpole"), settings(train=TrainCfg(4, checkpoint_every=2)), [Reads()])
    assert found == [0, 1, 1, 2]


def test_checkpoint_that_cannot_be_written_stops_the_run(monkeypatch):
    def full(*args):
        raise RunError("the disk is full")

    monkeypatch.setattr(RunFolder, "save", full)
    with pytest.raises(RunError, match="the disk is full"):
        train(task("cartpole"), settings(train=TrainCfg(200, checkpoint_every=2)))
    assert np.isin(len(read_metrics("run")), [2, 3, 4])
