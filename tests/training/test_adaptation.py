"""A term that joins what the fleet adapts."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from helpers import read_metrics, settings, task
from mjfleet import Adaptation, ConfigError, EventTermCfg, Memory, MetricTermCfg, Random, make_vec, train


class Failures(Adaptation):
    def __init__(self):
        self.value, self.episodes = np.ones(4), 0

    def advance(self, latest):
        if latest.episodes:
            np.add.at(self.value, latest.episodes["starts/bin"][~latest.episodes["success"]].numpy(), 1)
            self.episodes += len(latest.episodes["success"])

    def metrics(self):
        return {"starts/failures": self.value[2] - 1, "starts/episodes": self.episodes}


class StartWhereItFails:
    def __init__(self, env, memory: Memory, random: Random):
        self.bin, self.random = memory.zeros("bin", dtype=torch.long), random
        self.weights = env.adaptations.join("starts", Failures(), bin=self.bin)
        env.start_bin = self.bin

    def __call__(self, plan):
        edges = self.weights.cumsum(0) / self.weights.sum()
        self.bin[plan.ids] = (self.random.uniform(1, plan.ids) > edges).sum(dim=1)


def outside_bin_2(env):
    return env.start_bin != 2


def adapting():
    events, metrics = {"start": EventTermCfg(StartWhereItFails)}, {"success": MetricTermCfg(outside_bin_2)}
    return task("cartpole", episode_length_s=0.16, events=events, metrics=metrics)


def test_array_advances_from_the_fleets_episodes_reaches_every_shard_and_resumes():
    whole = train(adapting(), settings("whole", 8))
    rows = read_metrics("whole")
    assert rows[0]["metrics/success"] > 0.5 and rows[-1]["metrics/success"] < 0.1
    assert rows[-1]["starts/episodes"] == sum(row["episode/count"] for row in rows[:-1])
    train(adapting(), settings("parts", 3))
    assert train(adapting(), settings("parts", 8, resume=True)) == whole
    assert read_metrics("parts")[-1]["starts/failures"] == rows[-1]["starts/failures"] > 50


def test_evaluation_uses_the_checkpoints_value(cli, monkeypatch):
    train(adapting(), settings(iterations=8))
    monkeypatch.setattr("mjfleet.cli.commands.eval.build_task", lambda keys: adapting())
    options = ("task=cartpole", "eval.episodes=40", "fleet=inline", "logger=none", "run.dir=out")
    assert cli("eval", "checkpoint=run", *options)[0] == 0
    bins = [row["starts/bin"] for row in csv.DictReader(Path("out/episodes.csv").read_text("utf-8-sig").splitlines())]
    assert bins.count("2") > 34


def test_it_is_refused_where_nothing_would_advance_it_and_under_a_name_that_is_taken():
    with pytest.raises(ConfigError, match="the adaptation starts"):
        make_vec(adapting(), ["fleet=inline"])
    twice = replace(adapting(), events=dict.fromkeys("ab", EventTermCfg(StartWhereItFails)))
    with pytest.raises(ConfigError, match="task.events.b: the name 'starts' is taken"):
        train(twice, settings())
