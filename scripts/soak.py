"""Kills actors 50 times at random moments. The run must end as an undisturbed one does, with flat memory."""

import logging
import os
import random
import signal
import sys
import tempfile
import threading
from dataclasses import replace

import psutil

import mjfleet
from mjfleet.training.run import Training

KILLS = 50
MAX_GROWTH = 1.05


class Killer(mjfleet.Observer):
    def __init__(self) -> None:
        self.dice, self.memory = random.Random(0), []

    def iterated(self, run: Training, metrics: dict[str, float]) -> None:
        workers = run.driver.fleet.workers
        if workers.restarts >= KILLS:
            os.kill(os.getpid(), signal.SIGTERM)
        elif metrics["iteration"] % 3 == 0:
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            living = [process for process in family if process.status() != psutil.STATUS_ZOMBIE]
            self.memory.append((family[0].memory_info().rss, sum(p.memory_full_info().pss for p in living)))
            for address in self.dice.sample(list(workers.addresses.values()), self.dice.choice([1, 2, 2])):
                delay = self.dice.uniform(0, 0.8 * min(metrics["time/iteration"], 0.2))
                threading.Timer(delay, os.kill, (address["pid"], signal.SIGKILL)).start()


def main() -> None:
    logging.disable(logging.WARNING)
    task, killer = mjfleet.load_task("go1_flat", ["task.episode_length_s=1"]), Killer()
    with tempfile.TemporaryDirectory() as folder:
        fleet, run = mjfleet.FleetCfg(32, actors=2), mjfleet.RunCfg(f"{folder}/soak")
        cfg = mjfleet.TrainingCfg(fleet=fleet, train=mjfleet.TrainCfg(10**6), run=run)
        hurt = mjfleet.train(task, cfg, [killer])
        calm = replace(cfg, fleet=replace(fleet, inline=True), train=mjfleet.TrainCfg(hurt["iterations"]))
        expected = mjfleet.train(task, replace(calm, run=mjfleet.RunCfg(f"{folder}/calm")))
    same = hurt["weights_sha256"] == expected["weights_sha256"]
    print(f"{hurt['actor_restarts']} restarts in {hurt['iterations']} iterations; same weights: {same}")
    third, flat = len(killer.memory) // 3, True
    for label, series in zip(("driver", "all processes"), zip(*killer.memory, strict=True), strict=True):
        early, late = max(series[:third]), max(series[-third:])
        print(f"{label}: peak of {early / 1e6:.0f} MB in the first third, and {late / 1e6:.0f} MB in the last")
        flat &= late < MAX_GROWTH * early
    sys.exit(not (same and flat))


if __name__ == "__main__":
    main()
