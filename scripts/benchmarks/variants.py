"""What variants cost: stepping 100 against 1, and building 250 to 1,000."""

import time
from functools import partial

import torch

import mjfleet
from mjfleet.bench.timing import Figure, interleave
from mjfleet_tasks import props


def lift_with(count: int) -> mjfleet.EnvCfg:
    """Barrels that differ by up to 10% in size."""
    task = mjfleet.load_task("lift", ["randomization=none"])
    shapes = {
        f"v{i}": partial(props.barrel, 6, 0.024 * (1 + 0.1 * i / count), 0.05, 0.1, (1, 1, 1)) for i in range(count)
    }
    start = task.scene.entities["object"].init_state
    task.scene.entities["object"] = mjfleet.VariantEntityCfg(shapes, init_state=start)
    return task


def main() -> None:
    torch.set_num_threads(1)
    for backend in ("warp", "pool"):
        steppers = {}
        for count in (1, 100):
            env = mjfleet.make_env(lift_with(count), 200, backend)
            env.reset()
            steppers[str(count)] = partial(env.step, torch.zeros(200, env.actions.size, device=env.device))
        seconds = interleave(steppers, turns=25)
        print(Figure.ratio(f"{backend}: step time of 100 variants / 1 variant", seconds["100"], seconds["1"]))
        for count in (250, 500, 1000):
            task, started = lift_with(count), time.perf_counter()
            mjfleet.make_env(task, count, backend)
            print(f"{backend}: {count} variants in as many worlds built in {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    main()
