"""What a round costs the driver, as the same worlds are spread over more and more actors."""

import pickle
import statistics
import time
from dataclasses import replace

import numpy as np

from mjfleet.cli.api import train_command
from mjfleet.cli.hydra_edge.schema import build_task
from mjfleet.training.driver import Driver
from mjfleet.training.rounds import TrainingShard

COUNTS, WORLDS = (2, 4, 8, 16, 32), 256


def main() -> None:
    cfg = train_command([f"fleet.actors={max(COUNTS)}", f"fleet.num_envs={WORLDS}", "fleet.learners=1"])
    driver, rows = Driver(build_task(cfg), cfg), []
    print("actors | driver CPU ms | plans kB | fragments kB | samples kB, which go straight to the learner")
    with driver.fleet:
        for count in COUNTS:
            driver.fleet.redistribute(dict.fromkeys(range(count), WORLDS // count))
            seconds = []
            for _ in range(12):
                started = time.process_time()  # all threads of this process, Ray's included
                driver.iterate()
                seconds.append(time.process_time() - started)
            plan = driver.plan()
            fragments = driver.fleet.each(TrainingShard.collect, replace(plan, keep_rollout=False))
            driver.fleet.rewind()
            back = sum(len(pickle.dumps(replace(fragment, rollout=None))) for fragment in fragments)
            samples = sum(len(pickle.dumps(fragment)) for fragment in fragments) - back
            rows.append((1e3 * statistics.median(seconds[2:]), count * len(pickle.dumps(plan)) / 1e3, back / 1e3))
            print(count, *(f"{value:.0f}" for value in (*rows[-1], samples / 1e3)), sep=" | ")
    for name, (slope, base) in zip(
        ("driver ms", "plans kB", "fragments kB"), np.polyfit(COUNTS, rows, 1).T, strict=True
    ):
        print(f"{name} = {base:.1f} + {slope:.2f} for each actor")


if __name__ == "__main__":
    main()
