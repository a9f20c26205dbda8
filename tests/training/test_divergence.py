"""A divergence names its cause."""

import shlex
from pathlib import Path

import mujoco
import numpy as np
import pytest
import torch

from helpers import case, entity, passive_task, read_json, read_metrics, settings, task
from mjfleet import (
    ActionTermCfg,
    ActuatorCfg,
    EventTermCfg,
    FleetCfg,
    ObservationGroupCfg,
    ObservationTermCfg,
    RewardTermCfg,
    RunError,
    SceneCfg,
    TerrainCfg,
    train,
)
from mjfleet.training.driver import Driver
from mjfleet.training.rounds import TrainingShard


def test_term_that_returns_nan_is_named_by_check_and_stops_training(cli, caplog):
    own = ("--config-dir", case("nan_term"), "task=own")
    output = cli("check", *own)[1]
    assert "task.rewards.calm gave a value that is NaN" in output and "timestep" not in output
    code, output = cli("train", *own, "fleet=inline", "fleet.num_envs=16", "logger=none", "run.dir=run")
    assert code == 1 and "most episodes diverge" in output and "task.rewards.calm" in output
    assert caplog.text.count("task.rewards.calm gave") == 1 and "motor_strength=" in output
    (row,) = read_metrics("run")
    assert row["diverged/task.rewards.calm"] == row["fleet/diverged"] > 16
    assert Path("run/checkpoints/0000001.pt").exists() and read_json("run/summary.json")["status"] == "failed"
    code, output = cli(*shlex.split(output.splitlines()[-1])[1:], "out=clip.mp4")
    assert "task.rewards.calm gave" in output and (code == 0 or "libosmesa6" in output)


def at(env, world, step):
    return (env.clock.world_ids == world) & (env.clock.step == step)


def test_each_cause_is_counted_and_the_first_few_are_kept_without_changing_the_run(backend, monkeypatch):
    def kick(env, ids):
        ids = ids[at(env, 3, 19)[ids]]
        env.sim.set_velocity(ids, env.sim.qvel[ids] + 1e6 * (torch.arange(env.sim.qvel.shape[1]) == 4).to(env.device))

    seen = {"odd": ObservationTermCfg(lambda env: torch.where(at(env, 1, 8), torch.inf, 0.0)[:, None])}
    cfg = task(
        "lift",
        episode_length_s=1e3,
        terminations={},
        events={"kick": EventTermCfg(kick, interval_s=(0.04, 0.04))},
        observations=task("lift").observations | {"critic": ObservationGroupCfg(seen, extends="actor")},
        rewards={"odd": RewardTermCfg(lambda env: torch.where(at(env, 5, 5), torch.nan, 0.0))},
    )
    looked = train(cfg, settings("looked", 4, backend=backend))
    counts = {
        key: sum(row.get(key, 0) for row in read_metrics("looked")) for row in read_metrics("looked") for key in row
    }
    assert {key: count for key, count in counts.items() if key.startswith("diverged/")} == {
        "diverged/task.rewards.odd": 6,
        "diverged/task.observations.critic.terms.odd": 3,
        "diverged/physics": 1,
    }
    kept = [read_json(file) for file in Path("looked/divergences").glob("*.json")]
    (blown,) = [item for item in kept if item["cause"] == "physics"]
    assert len(kept) == 7 and (blown["world"], blown["step"], len(blown["qpos"])) == (3, 20, 20)
    assert "variant 'brick'" in blown["message"] and "friction=" in blown["message"]
    assert mujoco.MjSpec.from_zip(f"looked/divergences/{blown['scene']}").compile().nq == len(blown["qpos"][0])
    monkeypatch.setattr(TrainingShard, "_inspect", lambda *args: [])
    assert train(cfg, settings("blind", 4, backend=backend)) == looked


def test_healthy_rounds_take_one_snapshot_and_run_once(monkeypatch):
    driver, calls = Driver(task("cartpole"), settings(actors=1)), []
    with driver.fleet:
        driver.iterate()
        for name in ("snapshot", "device_snapshot", "restore", "step"):
            original = getattr(type(driver.task.probe), name)
            spy = lambda *args, name=name, original=original: calls.append(name) or original(*args)  # noqa: E731
            monkeypatch.setattr(type(driver.task.probe), name, spy)
        driver.iterate()
        assert calls == ["step"] * 8 + ["device_snapshot"]


ARM = """<mujoco><option timestep=".01"/><worldbody><body><joint name="steady" armature="1"/><geom size=".1"/>
  <body pos="1 0 0"><joint name="light"/><geom size=".02"/></body></body></worldbody></mujoco>"""
BOUNCER = """<mujoco><option timestep=".01"><flag refsafe="disable"/></option>
  <worldbody><body name="ball" pos="0 0 .05">
  <freejoint name="root"/><geom name="shell" size=".1" priority="1" solref="1e-5 1"/></body></worldbody></mujoco>"""


def nan_law(env, motors):
    return (motors.pos - 1).sqrt()


def arm(**law):
    servos = {"a": ActuatorCfg("steady", kp=5), "b": ActuatorCfg("light", **law)}
    return passive_task(entity(ARM, actuators=servos), actions={"joints": ActionTermCfg("JointPositionAction")})


@pytest.mark.parametrize(
    ("cfg", "message"),
    [
        (arm(kp=50), "began at joint robot/light. Lower scene.option.timestep"),
        (arm(type="custom", func=nan_law), "scene.entities.robot.actuators.b gave"),
        (
            passive_task(SceneCfg({"robot": entity(BOUNCER)}, TerrainCfg())),
            r"contact of terrain \(of world\) and robot/shell \(of robot/ball\), 50.0 mm deep",
        ),
    ],
    ids=["joint", "law", "contact"],
)
def test_physics_that_blows_up_is_traced_to_where_it_began(cfg, message):
    with pytest.raises(RunError, match=f"(?s)most episodes diverge.*{message}"):
        train(cfg, settings(iterations=9, fleet=FleetCfg(8, inline=True)))
    assert np.isfinite(read_json("run/divergences/1.json")["qpos"]).all()
