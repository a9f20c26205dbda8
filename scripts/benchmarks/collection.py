"""Collection through Ray, and evaluation, against raw `BatchEnvPool.step` on the same models, states and cores."""

from dataclasses import replace

import numpy as np
from mujoco_uni.batch_env import SUPPORTED_FIELDS, BatchEnvPool
from timing import interleave, report

from mjfleet.cli.api import train_command
from mjfleet.cli.schema import build_task
from mjfleet.evaluation.cfg import EvalCfg
from mjfleet.evaluation.evaluate import evaluate
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.subjects import Subject
from mjfleet.fleet.driver import Driver
from mjfleet.fleet.machine import usable_cores
from mjfleet.fleet.shard import Shard

WARM_UP = 50  # iterations; by then the robots stay on their feet, as they do for most of a run


def main() -> None:
    cfg = train_command(["task=go1_flat"])
    task = build_task(cfg)
    driver, worlds = Driver(task, cfg), cfg.fleet.num_envs
    with driver.fleet:
        for _ in range(WARM_UP):
            driver.iterate()
        plan, snapshots = driver.plan(), driver.fleet.snapshots
        states = np.concatenate([snapshot["sim/physics"] for snapshot in snapshots])
        controls = np.concatenate(driver.fleet.each(lambda shard: shard.env.scene.ctrl.double().numpy()))
        names = [name for name in SUPPORTED_FIELDS if f"sim/field/{name}" in snapshots[0]]
        fields = {name: np.concatenate([s[f"sim/field/{name}"].flatten(1) for s in snapshots]) for name in names}
        layout = driver.task.accept(driver.task.variants[0], cfg.backend).layout
        randomized, shared = (BatchEnvPool(layout, nbatch=worlds, nthread=usable_cores()) for _ in range(2))
        randomized.reset(np.arange(worlds), states, randomization=fields)

        def raw(pool: BatchEnvPool) -> None:
            for _ in range(plan.steps):
                pool.step(states, nstep=task.substeps, control=controls)

        def collect() -> None:
            driver.fleet.each(Shard.collect, plan)

        seconds = interleave({"raw": lambda: raw(randomized), "shared": lambda: raw(shared), "ray": collect}, 30)
        report("collection through Ray / raw physics", seconds["raw"], seconds["ray"])
        report(
            "collection through Ray / raw physics on one shared, unrandomized model", seconds["shared"], seconds["ray"]
        )

        subjects, settings = [Subject("policy", driver.checkpoint(None))], EvalCfg(episodes=256)
        matrix = Matrix(replace(task, episode_length_s=4.0), subjects, settings, [cfg.backend], seed=0)
        steps = evaluate(matrix, driver.fleet.crew).table["length"].sum()
        turns = {
            "collect": lambda: [collect() for _ in range(8)],
            "evaluate": lambda: evaluate(matrix, driver.fleet.crew),
        }
        seconds = interleave(turns, 5)
        per_step = [time / (8 * plan.steps * worlds) for time in seconds["collect"]]
        report("evaluation / collection, in steps/s", per_step, [time / steps for time in seconds["evaluate"]])


if __name__ == "__main__":
    main()
