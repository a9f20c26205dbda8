"""The MuJoCoUni paper's plots: step and forward rates of four robots, and the time of a sparse reset.

python scripts/benchmarks/paper.py PICTURE [pool|warp]
"""

import statistics
import sys
from collections.abc import Callable
from functools import partial

import mujoco
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import mjfleet
from mjfleet.bench.timing import interleave
from mjfleet.fleet.planning.machine import usable_cores

ROBOTS = {
    "Go1": ("go1_flat", ["scene=go1_menagerie"]),
    "Allegro": ("hand_rotate", ["scene=allegro"]),
    "Panda": ("panda_reach", []),
    "G1": ("g1_flat", []),
}
WORLDS = [32 * 2**power for power in range(8)]
SHARES = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
TURNS, LOOPED = 7, 256  # the loop's rate does not depend on the worlds, so it takes only so many


def median_seconds(contenders: dict[str, Callable[[], object]]) -> dict[str, float]:
    return {name: statistics.median(times) for name, times in interleave(contenders, TURNS).items()}


def started(task: mjfleet.EnvCfg, worlds: int, backend: str) -> mjfleet.Env:
    """After five control steps, so that feet and objects are in contact."""
    env = mjfleet.make_env(task, worlds, backend, threads=usable_cores())
    env.reset()
    for _ in range(5):
        env.step(torch.zeros(worlds, env.actions.size, device=env.device))
    return env


def rates(env: mjfleet.Env) -> dict[str, float]:
    """Worlds per second, for one physics step or one forward pass."""
    sim, ctrl = env.sim, env.scene.ctrl
    model = sim.models.compiled.get(tuple(sim.variants[0].tolist()), env.scene.model)
    data = mujoco.MjData(model)
    data.ctrl[:] = ctrl[0].cpu()

    def batched(call: Callable[[], None]) -> None:
        call()
        sim.sensordata[-1].cpu()  # waits for a GPU

    def looped(call: Callable[[mujoco.MjModel, mujoco.MjData], None]) -> None:
        for state in np.resize(sim.physics()[:LOOPED].double().cpu().numpy(), (LOOPED, sim.physics().shape[1])):
            data.qacc_warmstart[:] = 0  # the last world's would not fit, and the pool keeps none either
            mujoco.mj_setState(model, data, state, mujoco.mjtState.mjSTATE_FULLPHYSICS)
            call(model, data)

    seconds = median_seconds(
        {
            "step": partial(batched, partial(sim.step, ctrl, 1)),
            "forward": partial(batched, sim.forward),
            "step loop": partial(looped, mujoco.mj_step),
            "forward loop": partial(looped, mujoco.mj_forward),
        }
    )
    return {name: (LOOPED if "loop" in name else env.num_envs) / time for name, time in seconds.items()}


def plot_rates(axes: dict[str, Axes], backend: str) -> None:
    for robot, (name, overrides) in ROBOTS.items():
        task = mjfleet.load_task(name, [*overrides, "randomization=none"])
        rows = [rates(started(task, worlds, backend)) for worlds in WORLDS]
        print(robot, {kind: [round(row[kind]) for row in rows] for kind in rows[0]}, flush=True)
        for kind, panel in axes.items():
            (line,) = panel.plot(WORLDS, [row[kind] / 1e3 for row in rows], "o-", label=robot)
            panel.plot(WORLDS, [row[f"{kind} loop"] / 1e3 for row in rows], ":", color=line.get_color())
    for kind, panel in axes.items():
        panel.set(title=f"{kind.capitalize()} (dotted: a Python loop)", xlabel="worlds", ylabel="thousand worlds/s")
        panel.set_xscale("log", base=2)
        panel.set_xticks(WORLDS, list(map(str, WORLDS)), fontsize=8)
        panel.set_ylim(bottom=0)
    axes["step"].legend(ncols=2)


def plot_resets(panel: Axes, backend: str) -> None:
    env = started(mjfleet.load_task("go1_flat"), WORLDS[-1], backend)
    qpos, qvel, order = env.sim.qpos.clone(), env.sim.qvel.clone(), np.random.default_rng(0).permutation(env.num_envs)
    bare = started(mjfleet.load_task("go1_flat", ["randomization=none"]), WORLDS[-1], backend).sim

    def state_only(ids: torch.Tensor) -> None:
        bare.reset(ids, qpos[ids], qvel[ids])
        bare.sensordata[-1].cpu()

    def randomized(ids: torch.Tensor) -> None:
        env.reset(ids)["actor"][-1].cpu()

    ways, rows = {"the state alone": state_only, "with terms and randomization": randomized}, []
    for share in SHARES:
        ids = torch.tensor(np.sort(order[: round(share * env.num_envs)]), device=env.device)
        rows.append(median_seconds({name: partial(reset, ids) for name, reset in ways.items()}))
    for name in ways:
        times = [1e3 * row[name] for row in rows]
        print(f"reset, {name}:", np.round(times, 1), "ms")
        panel.plot([100 * share for share in SHARES], times, "o-", label=name)
    panel.set(title=f"Reset of go1_flat, {env.num_envs:,} worlds", xlabel="% of worlds", ylabel="ms")
    panel.set_ylim(bottom=0)
    panel.legend()


@torch.inference_mode()
def main(picture: str, backend: str = "pool") -> None:
    torch.set_num_threads(1)
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    step, forward, reset = figure.subplots(1, 3)
    plot_rates({"step": step, "forward": forward}, backend)
    plot_resets(reset, backend)
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
