"""Trains unedited tasks from `new` on three quadrupeds of example-robot-data and on a rover, and measures them.

    pip install --no-deps --target FOLDER example-robot-data
    python scripts/benchmarks/new_tasks.py FOLDER OUT [ROBOT...] [KEY=VALUE...]

The keys go to `mjfleet train`. Exits with 1 if a robot misses 0.2 m/s within 2.5M steps and 12 minutes.
"""

import json
import os
import sys
import time
from pathlib import Path

import mujoco
import numpy as np
import torch

import mjfleet
from mjfleet.cli.commands import new, train

ROBOTS = {
    "solo12": "**/solo12.urdf",
    "go2": "**/go2.urdf",
    "anymal": "**/anymal_c_simple_description/**/anymal.urdf",
    "rover": None,
}
ROVER = Path(__file__).parents[2] / "tests/data/cases/wheels/rover.urdf"
ERROR, STEPS, SECONDS = 0.2, 2.5e6, 720
WINDOW = 10  # iterations over which the error is averaged


def error_at_rest(name: str, out: Path) -> float:
    """m/s: the mean command, which is the error of a policy that stands still."""
    env = mjfleet.make_env(mjfleet.load_task(name, ["randomization=none"], out), 1024)
    env.reset()
    return env.commands["velocity"].value[:, :2].norm(dim=1).mean().item()


def foot_lifts(name: str, out: Path) -> np.ndarray:
    """(cycles, feet): how high each foot gets in m, by plain MuJoCo, while the robot is asked for 0.6 m/s."""
    asked = "task.commands.velocity.params={lin_vel_x:[0.6,0.6],lin_vel_y:[0,0],ang_vel_z:[0,0],standing:0}"
    env = mjfleet.make_env(mjfleet.load_task(name, ["randomization=none", asked], out), 1)
    policy, model = mjfleet.load_policy(out / name), env.scene.model
    feet = [model.body(f"robot/{body}").id for body in env.scene.sensors["feet"].names]
    soles = [np.flatnonzero((model.geom_bodyid == foot) & (model.geom_contype != 0)) for foot in feet]
    data, ground = mujoco.MjData(model), model.geom("terrain").id
    cycle, seen, heights = round(env.cfg.rewards["gait"].params["period"] / env.dt), env.reset(), []
    for _ in range(20 * cycle):
        with torch.inference_mode():
            action = policy(seen["actor"])
        seen = env.step(action.clone()).observations
        data.qpos[:] = env.sim.qpos[0]
        mujoco.mj_kinematics(model, data)
        heights.append([min(mujoco.mj_geomDistance(model, data, g, ground, 1, None) for g in sole) for sole in soles])
    return np.reshape(heights[5 * cycle :], (-1, cycle, len(feet))).max(axis=1)


def measure(name: str, model: Path, out: Path, overrides: list[str]) -> bool:
    new.main([f"model={model}", f"out={out}", "floating=true"])
    started, cpu_started = time.perf_counter(), time.process_time()
    train.main(["--config-dir", str(out), f"task={name}", "logger=none", f"run.dir={out / name}", *overrides])
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    rows = [json.loads(line) for line in (out / name / "metrics.jsonl").read_text().splitlines()]
    rows = [row for row in rows if "metrics/lin_vel_error" in row]
    errors = np.convolve([row["metrics/lin_vel_error"] for row in rows], np.ones(WINDOW) / WINDOW, "valid")
    steps = [row["env_steps"] for row in rows[WINDOW - 1 :]]
    reached = min((step for step, error in zip(steps, errors, strict=True) if error <= ERROR), default=np.inf)
    print(
        f"\n{name}: {ERROR} m/s after {reached:,} steps, and {errors[-1]:.3f} m/s after {steps[-1]:,}; standing still "
        f"gives {error_at_rest(name, out):.2f}. {seconds:.0f} s, {cpu_seconds:.0f} s of this process's CPU time, "
        f"at a load of {os.getloadavg()[1]:.1f}."
    )
    if name != "rover":
        lifts = 1000 * foot_lifts(name, out)
        print(f"{name}: feet lift by {lifts.mean():.0f} mm, and by {lifts.min():.0f} mm in the lowest step.")
    return errors[-1] <= ERROR and steps[-1] <= STEPS and seconds <= SECONDS


def main(folder: str, out: str, *arguments: str) -> int:
    overrides, names = [item for item in arguments if "=" in item], [item for item in arguments if "=" not in item]
    passed = []
    for name in names or ROBOTS:
        pattern = ROBOTS[name]
        passed.append(measure(name, next(Path(folder).glob(pattern)) if pattern else ROVER, Path(out), overrides))
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) > 2 else __doc__)
