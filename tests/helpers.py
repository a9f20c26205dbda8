"""Small things that several test files share."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import mujoco
import torch

import mjfleet
from mjfleet import (
    ActionTermCfg,
    EntityCfg,
    EnvCfg,
    FleetCfg,
    NetworkCfg,
    ObservationGroupCfg,
    ObservationTermCfg,
    PpoCfg,
    RunCfg,
    SceneCfg,
    TrainCfg,
    TrainingCfg,
)
from mjfleet.env.actions import Action

SMALL = NetworkCfg((16,))
ROOT = Path(__file__).parents[1]


@cache
def _task(name, overrides):
    return mjfleet.load_task(name, overrides)


def task(name, *overrides, **changes):
    return replace(_task(name, overrides), **changes)


def from_xml(xml):
    return mujoco.MjSpec.from_string(xml)


def entity(xml, **settings):
    return EntityCfg(spec_fn=from_xml, params={"xml": xml}, **settings)


class Idle(Action):
    """One action that drives nothing."""

    def __init__(self, env):
        self.labels, self.actuators = ("idle",), []

    def __call__(self, action):
        pass


def passive_task(scene, **changes):
    """A task around any scene, in which the policy has no effect."""
    scene = scene if isinstance(scene, SceneCfg) else SceneCfg({"robot": scene})
    observations = {"actor": ObservationGroupCfg({"action": ObservationTermCfg("last_action")})}
    return replace(EnvCfg(scene, {"idle": ActionTermCfg(Idle)}, observations), **changes)


def settings(folder="run", iterations=3, actors=2, resume=False, **changes):
    cfg = TrainingCfg(
        fleet=FleetCfg(num_envs=8, actors=actors, inline=True),
        algo=PpoCfg(SMALL, SMALL, steps=8, epochs=2, minibatches=2, device="cpu"),
        train=TrainCfg(iterations),
        run=RunCfg(folder, resume),
    )
    return replace(cfg, **changes)


def zeros(env):
    return torch.zeros(env.num_envs, env.actions.size, device=env.device)


def wiggle(env, step):
    """Actions that depend only on the world's global id and on the step."""
    ids = env.clock.world_ids[:, None]
    return torch.sin((ids + 0.3 * step + torch.arange(env.actions.size, device=env.device)).double()).float()


def assert_same(left, right):
    assert left.keys() == right.keys()
    for name in left:
        assert torch.equal(left[name], right[name]), name


def command(*arguments):
    return [sys.executable, "-m", "mjfleet", *map(str, arguments)]


def run_command(*arguments, timeout=600, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=timeout, **options
    )


def read_metrics(folder):
    return [json.loads(line) for line in Path(folder, "metrics.jsonl").read_text().splitlines()]


def read_json(*path):
    return json.loads(Path(*path).read_text())
