"""The training time until `go1_flat` walks, over the time that raw physics takes for 1.0M steps in the same run.

python scripts/benchmarks/time_to_walk.py [OVERRIDE ...]
"""

import sys
from statistics import mean

from mjfleet.bench.layers import RAW, time_layers
from mjfleet.cli.api import train_command
from mjfleet.cli.hydra_edge.schema import build_task
from mjfleet.training.driver import Driver

WALKING, WINDOW = 0.15, 10  # m/s of velocity error, as a mean over so many iterations
RAW_EVERY = 8  # iterations


class Learning(Driver):
    errors: tuple[float, ...] = ()

    def iterate(self) -> dict[str, float]:
        metrics = super().iterate()
        self.errors += (metrics["metrics/lin_vel_error"],)
        return metrics

    def walks(self) -> bool:
        return len(self.errors) >= WINDOW and mean(self.errors[-WINDOW:]) <= WALKING


def main(overrides: list[str]) -> None:
    cfg = train_command(["task=go1_flat", *overrides])
    driver, raw = Learning(build_task(cfg), cfg), []
    with driver.fleet:
        while not driver.walks() and driver.iteration < driver.last_iteration:
            if driver.iteration % RAW_EVERY == RAW_EVERY // 2:
                raw += time_layers(driver, 1)[RAW]
            else:
                driver.iterate()
    allowed = mean(raw) * 1e6 / (driver.env_steps / driver.iteration)
    outcome = "walks" if driver.walks() else "does not walk"
    print(f"It {outcome} after {driver.env_steps / 1e6:.2f}M steps and {driver.elapsed:.1f} s.", end=" ")
    print(f"Raw physics takes {allowed:.1f} s for 1.0M steps: a ratio of {driver.elapsed / allowed:.2f}.")


if __name__ == "__main__":
    main(sys.argv[1:])
