"""Collection through Ray against raw `BatchEnvPool.step`, on the same model, states, controls and cores."""

import numpy as np
from mujoco_uni.batch_env import BatchEnvPool
from timing import interleave, report

import mjfleet
from mjfleet.fleet.driver import Driver
from mjfleet.fleet.machine import usable_cores
from mjfleet.fleet.shard import Shard


def main() -> None:
    task, cfg = mjfleet.load_task("go1_flat"), mjfleet.TrainingCfg()
    driver = Driver(task, cfg)
    with driver.fleet:
        for _ in range(3):
            driver.iterate()
        plan = driver.plan()
        pool = BatchEnvPool(
            driver.fleet.blueprints[0][1].models.layout, nbatch=cfg.fleet.num_envs, nthread=usable_cores()
        )
        states = np.concatenate([snapshot["sim/physics"] for snapshot in driver.snapshots])
        controls = np.concatenate(driver.fleet.each(lambda shard: shard.env.scene.ctrl.double().numpy()))

        def raw() -> None:
            for _ in range(plan.steps):
                pool.step(states, nstep=task.substeps, control=controls)

        seconds = interleave({"raw": raw, "ray": lambda: driver.fleet.each(Shard.collect, plan)})
    report("collection through Ray / raw physics", seconds["raw"], seconds["ray"])


if __name__ == "__main__":
    main()
