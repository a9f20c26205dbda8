"""How often `identify`'s intervals hold the truth, and the fit beside `mujoco.sysid` on the same logs.

python scripts/benchmarks/identify.py coverage 40
python scripts/benchmarks/identify.py peer 5        # needs mujoco[sysid]
"""

import os
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import mujoco
import numpy as np
import torch

import mjfleet
from mjfleet.bench.timing import Figure
from mjfleet.env.task import Task
from mjfleet.fleet.planning.placement import plan_actors
from mjfleet.fleet.ray_runtime import connect
from mjfleet.fleet.workers import Workers
from mjfleet.search.identification.cfg import IdentifyCfg
from mjfleet.search.identification.fit import fit
from mjfleet.search.identification.problem import Problem
from mjfleet.search.identification.results import summarize
from mjfleet.search.rounds import Rounds

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
from arm_logs import ARM, JOINTS, RANGES, hidden_values, simulate, write_log, write_task


@cache
def arm_task() -> mjfleet.EnvCfg:
    return mjfleet.load_task("arm", config_dir=write_task())


def ours(columns: dict[str, np.ndarray]) -> np.ndarray:
    """Values, lows and highs."""
    task, fleet = Task(arm_task(), 1), mjfleet.FleetCfg(inline=True)
    problem = Problem(task, list(RANGES), [write_log("log.csv", columns)], IdentifyCfg(), mjfleet.BackendCfg())
    with Workers(fleet, plan_actors(fleet, mjfleet.BackendCfg(), capacity := connect(fleet)), capacity) as workers:
        found = summarize(problem, fit(problem, Rounds(workers)))["parameters"]
    return np.array([np.concatenate([found[name][key] for name in RANGES]) for key in ("value", "low", "high")])


def theirs(columns: dict[str, np.ndarray]) -> np.ndarray:
    """One rollout of the whole log, from its first row and at rest, as the log truly starts."""
    from mujoco import sysid

    spec = mujoco.MjSpec.from_string(ARM)
    for joint in JOINTS:
        spec.add_sensor(
            name=joint, type=mujoco.mjtSensor.mjSENS_JOINTPOS, objtype=mujoco.mjtObj.mjOBJ_JOINT, objname=joint
        )
    model, times = spec.compile(), columns["time"]
    angles, controls = (np.column_stack([columns[f"{joint}.{part}"] for joint in JOINTS]) for part in ("pos", "ctrl"))
    # It draws straight lines between controls, so it gets the held ones at every physics step.
    steps = model.opt.timestep * np.arange(5 * len(times))
    control = sysid.TimeSeries(steps, controls.repeat(5, axis=0))
    measured = sysid.TimeSeries.from_names(times[1:] + model.opt.timestep, angles[1:], model)  # its sensors lag a step
    start = sysid.create_initial_state(model, angles[0], np.zeros(3))
    sequences = sysid.ModelSequences("arm", spec, "log", start, control, measured)
    parameters = sysid.ParameterDict()
    for name, nominal in {"damping": [0.3] * 3, "armature": [0.03] * 3, "payload": [0.01]}.items():
        low, high = (np.full(len(nominal), end) for end in RANGES[name])
        parameters.add(sysid.Parameter(name, nominal, low, high))

    def build_model(values: sysid.ParameterDict, spec: mujoco.MjSpec) -> mujoco.MjModel:
        built = spec.compile()
        built.dof_damping[:], built.dof_armature[:] = values["damping"].value, values["armature"].value
        built.body("hand").mass += values["payload"].value
        mujoco.mj_setConst(built, mujoco.MjData(built))
        return built

    residual = sysid.build_residual_fn(
        models_sequences=[sequences], build_model=build_model, n_threads=len(os.sched_getaffinity(0))
    )
    return sysid.optimize(parameters, residual, verbose=False)[0].as_vector()


def coverage(logs: int) -> None:
    truths = np.array([np.concatenate(list(hidden_values(seed).values())) for seed in range(logs)])
    value, low, high = np.stack([ours(simulate(hidden_values(seed), seed)) for seed in range(logs)], axis=1)
    held = (low <= truths) & (truths <= high)
    print(f"The intervals hold the truth in {held.sum()} of {held.size}, and for each parameter in {held.sum(axis=0)}.")
    print(f"The largest error is {np.abs(value / truths - 1).max():.2%}.")


def peer(logs: int) -> None:
    ours(simulate(hidden_values(0), 0, seconds=6))  # imports and the config are not timed
    errors, seconds = {"ours": [], "theirs": []}, {"ours": [], "theirs": []}
    for seed in range(logs):
        truth, columns = np.concatenate(list(hidden_values(seed).values())), simulate(hidden_values(seed), seed)
        for name, method in (("ours", ours), ("theirs", theirs)):
            started, value = time.perf_counter(), np.atleast_2d(method(columns))[0]
            seconds[name].append(time.perf_counter() - started)
            errors[name].append(value / truth - 1)
    for name in errors:
        print(
            f"{name}: a root mean square error of {np.sqrt(np.mean(np.square(errors[name]))):.3%},",
            Figure.of("s", "", seconds[name]),
        )
    print(Figure.ratio("our time / theirs", seconds["ours"], seconds["theirs"]))


if __name__ == "__main__":
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        {"coverage": coverage, "peer": peer}[sys.argv[1]](int(sys.argv[2]))
