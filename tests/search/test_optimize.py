"""Searches whose best is known in closed form."""

import os
import signal
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from scipy.optimize import differential_evolution

import mjfleet
from helpers import read_json, wandb_history, wandb_records
from mjfleet.fleet.ray_runtime import embedded_ray
from mjfleet.fleet.workers import Workers
from robot_files import write

CART = """<mujoco><option timestep=".01" gravity="0 0 0"/><worldbody><body name="cart"><joint name="x" type="slide"
axis="1 0 0"/><geom name="hull" type="box" size="{} .05 .05" contype="0" conaffinity="0"/></body></worldbody>
<actuator><motor joint="x"/></actuator></mujoco>"""
TASK = """# @package _global_
scene: {entities: {robot: {variants: {small: {file: small.xml}, large: {file: large.xml}}}}}
task:
  name: cart
  substeps: 5
  episode_length_s: 1.0
  actions: {push: {func: ControlAction, params: {offset: 1.0}}}
  observations: {actor: {terms: {place: {func: joint_pos_rel}, speed: {func: joint_vel}}}}
  rewards: {miss: {func: cart_terms.miss, weight: -1.0}}
  randomization:
    load: {field: payload, range: [0.0, 2.0]}
    size: {field: geom_size, axes: [y], operation: scale, range: [0.5, 1.5], steps: 3}
  metrics: {place: {func: cart_terms.place, reduce: last}, miss: {func: cart_terms.miss, reduce: last}}
"""
TERMS = """
def place(env):
    return env.sim.qpos[:, 0]

def miss(env):
    return (place(env) - 0.3).abs()
"""
QUICK = ("optimize.population=8", "optimize.episodes=1", "optimize.final_episodes=4")


@pytest.fixture(autouse=True)
def _cart():
    for name, text in {"small.xml": CART.format(0.05), "large.xml": CART.format(0.1), "cart_terms.py": TERMS}.items():
        write(f"mine/{name}", text)
    write("mine/task/cart.yaml", TASK)


@pytest.fixture
def optimize(cli):
    def run(*overrides, folder="out", fleet="fleet=inline"):
        code, output = cli(
            "optimize", "--config-dir", "mine", "task=cart", fleet, "logger=none", f"run.dir={folder}", *overrides
        )
        return read_json(folder, "optimum.json") if code == 0 else output

    return run


def reach(mass):
    """m, after 100 Euler steps under 1 N."""
    return 0.01**2 * 100 * 101 / 2 / mass


def evaluated(cli, *overrides):
    keys = ("checkpoint=out", "trust=[cart_terms]", "fleet=inline", "logger=none", "eval.episodes=4", "run.dir=eval")
    assert cli("eval", "--config-dir", "mine", *keys, *overrides)[0] == 0
    return read_json("eval/eval.json")["cells"]


def test_lightest_body_goes_furthest_and_its_result_evaluates(optimize, cli):
    search = (
        "optimize.terms=[load,size]",
        "optimize.variants=true",
        "optimize.measure=place",
        "optimize.generations=8",
    )
    found = optimize(*search, *QUICK, "logger=offline")
    assert found["body"] == {"load": pytest.approx(0, abs=0.02), "robot": "small", "size": 0.5}
    assert found["best"]["mean"] == pytest.approx(reach(0.5 + found["body"]["load"]), rel=1e-4)
    assert [row["optimize/generation"] for row in wandb_history(wandb_records("out")[0])[:8]] == [*range(1, 9)]
    (cell,) = evaluated(cli)
    assert cell["measures"]["place"]["mean"] == pytest.approx(found["best"]["mean"])


def test_any_optimizer_can_drive_the_scorer():
    cfg = mjfleet.OptimizeCfg(terms=("load", "size"), variants=True, measure="miss", episodes=2)
    task = mjfleet.load_task("cart", config_dir="mine")
    with mjfleet.make_scorer(task, cfg, mjfleet.FleetCfg(inline=True)) as score:
        assert score.labels == ["load", "robot", "size"]
        np.testing.assert_allclose(
            score([[0.5, 0, 0], [0, 1, 1]]), [0.3 - reach(1.5), 0.3 - reach(3)] * np.array([-1, 1]), atol=1e-5
        )
        best = differential_evolution(
            lambda x: score(x.T),
            [(0, 1)] * 3,
            maxiter=10,
            popsize=8,
            vectorized=True,
            updating="deferred",
            polish=False,
            rng=0,
        )
        with pytest.raises(mjfleet.ConfigError, match="within"):
            score([[2, 0, 0]])
    body = score.describe(best.x)
    assert reach(body["load"] + body["size"] * (1 + (body["robot"] == "large"))) == pytest.approx(0.3, abs=0.005)


def test_candidates_have_common_random_numbers():
    cfg, task = (
        mjfleet.OptimizeCfg(variants=True, measure="place", batch=3),
        mjfleet.load_task("cart", config_dir="mine"),
    )
    with mjfleet.make_scorer(task, cfg, mjfleet.FleetCfg(inline=True)) as score:
        first, second = (score([[0.1], [0.9], [0.1]], seed) for seed in (0, 1))
    assert first[0] == first[2] != second[0] and first[0] > first[1]


@pytest.mark.parametrize(
    "controller", [("sequence", "optimize.knots=3"), ("policy",), ("policy", "optimize.hidden=[3]")]
)
def test_controller_hits_its_mark_and_exports(optimize, cli, controller):
    kind, *more = controller
    steady = ("randomization=none", "scene.entities.robot.variants.large=null", "optimize.generations=20")
    found = optimize(
        f"optimize.controller={kind}", *more, "optimize.measure=miss", "optimize.goal=min", *steady, *QUICK
    )
    assert found["best"]["mean"] < 0.01 and found["start"]["mean"] == pytest.approx(reach(1) - 0.3, abs=1e-4)
    assert evaluated(cli)[0]["measures"]["miss"]["mean"] == pytest.approx(found["best"]["mean"], abs=1e-5)
    assert cli("export", "checkpoint=out")[0] == 0
    session, place, speed = onnxruntime.InferenceSession("policy.onnx"), 0.0, 0.0
    state = {"state": np.zeros((1, 1), np.float32)} if kind == "sequence" else {}
    for _ in range(20):
        action, *rest = session.run(None, {"observations": np.float32([[place, speed]]), **state})
        state = dict(zip(state, rest, strict=True))
        for _ in range(5):
            speed += 0.01 * (1 + action.item())
            place += 0.01 * speed
    assert abs(place - 0.3) == pytest.approx(found["best"]["mean"], abs=1e-4)


def test_search_goes_on_where_it_stopped(optimize, monkeypatch):
    search, calls, run = ("optimize.terms=[load]", "optimize.controller=sequence", *QUICK), [], Workers.map
    whole = optimize(*search, "optimize.generations=5", folder="whole")
    optimize(*search, "optimize.generations=3")
    monkeypatch.setattr(Workers, "map", lambda self, jobs: calls.append(jobs) or run(self, jobs))
    assert optimize(*search, "optimize.generations=5", "run.resume=true") == whole and 2 < len(calls) <= 4
    assert [file.name for file in Path("out/checkpoints").iterdir()] == ["0000005.pt"]


@pytest.mark.slow
def test_killed_actor_changes_nothing(optimize, monkeypatch):
    search, run = ("optimize.terms=[load]", *QUICK, "optimize.generations=4", "optimize.batch=3"), Workers.map
    calm, calls = optimize(*search, folder="calm"), []

    def killing(self, jobs):
        if len(calls) == 2:
            os.kill(self.addresses[1]["pid"], signal.SIGKILL)
        calls.append(self)
        return run(self, jobs)

    monkeypatch.setattr(Workers, "map", killing)
    with embedded_ray(2):
        assert optimize(*search, fleet="fleet.actors=2") == calm and calls[0].restarts == 1


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("optimize.generations=1", "give optimize.terms, variants or controller"),
        ("optimize.terms=[lod]", "unknown randomization term 'lod'"),
        ("optimize.terms=[load] optimize.measure=plaec", "unknown optimize.measure 'plaec'"),
        ("optimize.terms=[load] optimize.hidden=[4]", "hidden needs controller=policy"),
        ("optimize.terms=[load] task.randomization.load.range=[1,1]", "nothing to search"),
        ("optimize.terms=[size] randomization=none", "no sizes to search"),
        ("optimize.terms=[load] train.iterations=3", "would do nothing in optimize"),
    ],
)
def test_bad_settings_are_refused(optimize, overrides, message):
    assert message in optimize(*overrides.split()) and not Path("out").exists()
