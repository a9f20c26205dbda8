"""A failure that was planted where three terms meet."""

import shlex
from pathlib import Path

import numpy as np
import pytest

from helpers import read_json
from robot_files import write

TASK = """# @package _global_
scene: {entities: {robot: {file: cart.xml}}}
task:
  name: planted
  episode_length_s: 0.05
  actions: {push: {func: ControlAction, params: {offset: 5.0}}}
  observations: {actor: {terms: {speed: {func: joint_vel}}}}
  rewards: {alive: {func: alive, weight: 1.0}}
  terminations: {planted: {func: planted_terms.planted}}
  randomization:
    load: {field: payload, range: [0.0, 0.2], strong: [0.0, 1.0]}
    drag: {field: dof_damping, range: [0.4, 0.6], strong: [0.0, 1.0]}
    inertia: {field: dof_armature, range: [0.4, 0.6], strong: [0.0, 1.0]}
    pull: {field: gravity, axes: [x], range: [-0.1, 0.1], strong: [-1.0, 1.0]}
    grip: {field: dof_frictionloss, range: [0.4, 0.6], strong: [0.0, 1.0]}
    late: {field: action_delay, range: [0, 0], strong: [0, 2]}
"""
TERMS = """
def planted(env):
    drawn = env.randomizer.episode_columns(env.sim.all_ids)
    return (drawn["param/load"] > 0.8) & (drawn["param/drag"] < 0.15) & (drawn["param/inertia"] > 0.85)
"""
CART = """<mujoco><worldbody><body><joint name="x" type="slide" axis="1 0 0"/><geom size=".1"/></body></worldbody>
<actuator><motor joint="x"/></actuator></mujoco>"""
CHANCE = 0.2 * 0.15 * 0.15  # of a uniform draw


@pytest.fixture
def stress(cli):
    write("mine/task/planted.yaml", TASK)
    write("mine/planted_terms.py", TERMS)
    write("mine/cart.xml", CART)
    shared = ("--config-dir", "mine", "fleet=inline", "logger=none")
    assert cli("train", *shared, "task=planted", "fleet.num_envs=4", "train.iterations=1", "run.dir=run")[0] == 0

    def run(*overrides, folder="out"):
        code, output = cli(
            "eval", *shared, "checkpoint=run", "trust=[planted_terms]", "eval=stress", f"run.dir={folder}", *overrides
        )
        return read_json(folder, "eval.json")["stress"] if code == 0 else output

    return run


def test_it_finds_the_three_terms_and_their_margins_and_replays(stress, cli):
    found = stress()
    (finding,) = found["findings"]
    edges = {"load": 0.8, "drag": 0.15, "inertia": 0.85}
    assert finding["pin"] == pytest.approx({"pull": 0, "grip": 0.5, "late": 0} | edges, abs=0.07)
    assert finding["success"]["mean"] == 0 and {term["term"] for term in found["terms"][:3]} == edges.keys()
    for margin in finding["needs"]:
        low, high = sorted([margin["holds_until"], margin["surely_fails_at"]])
        assert low <= edges[margin["term"]] <= high <= low + 0.13
    assert all(margin["fails_at"] is None for term in found["terms"] for margin in term["margins"])
    code, output = cli(*shlex.split(finding["replay"][finding["replay"].index("play") :]), "out=clip.mp4")
    assert "in 1 steps" in output and (code == 0 or "libosmesa6" in output)
    assert "Stress: failures" in Path("out/report.html").read_text()
    assert stress("run.resume=true") == found


def test_it_needs_fewer_episodes_than_random_draws(stress):
    few = ("eval.stress.episodes=128", "eval.stress.findings=1", "eval.stress.repeats=1", "eval.episodes=4")
    counts = [stress(*few, f"seed={seed}", folder=f"out{seed}")["episodes"]["to_first_failure"] for seed in range(3)]
    assert np.mean(counts) < 0.25 / CHANCE


def test_it_says_when_nothing_fails_and_refuses_a_sweep(stress):
    found = stress("eval.pin.load=0.5", "eval.stress.episodes=32")
    assert not found["findings"] and found["episodes"]["to_first_failure"] is None and len(found["terms"]) == 5
    assert "leave sweep out" in stress("eval.sweep.load=[0,1]", folder="other")
    assert "holds something else" in stress("run.resume=true", folder="run")
