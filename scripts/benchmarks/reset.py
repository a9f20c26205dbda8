"""Sparse against full resets on the pool, and a full randomized reset against the raw `BatchEnvPool.reset`."""

from functools import partial

import numpy as np
import torch
from mujoco_uni.batch_env import SUPPORTED_FIELDS, BatchEnvPool

import mjfleet
from mjfleet.bench.timing import Figure, interleave

WORLDS = 4096


def main() -> None:
    torch.set_num_threads(1)
    # motor_strength also scales force limits, which the raw reset has no way to write.
    for label, overrides in [("same fields", ["task.randomization.motor_strength=null"]), ("default", [])]:
        env = mjfleet.make_env(mjfleet.load_task("go1_flat", overrides), WORLDS)
        env.reset()
        snapshot, ids = env.sim.snapshot(), np.arange(WORLDS)
        names = [name for name in SUPPORTED_FIELDS if f"field/{name}" in snapshot]
        fields = {name: snapshot[f"field/{name}"].flatten(1).numpy() for name in names}
        pool, state = BatchEnvPool(env.scene.model, nbatch=WORLDS), snapshot["physics"].numpy()
        seconds = interleave(
            {
                "raw": partial(pool.reset, ids, state, randomization=fields),
                "all": env.reset,
                "sparse": partial(env.reset, torch.arange(0, WORLDS, 100)),
            }
        )
        print(Figure.ratio(f"{label}: reset of 1% / reset of all", seconds["sparse"], seconds["all"]))
        print(Figure.ratio(f"{label}: full reset / raw reset of {', '.join(names)}", seconds["all"], seconds["raw"]))


if __name__ == "__main__":
    main()
