"""From a command to its first iteration, beside a bare script that starts Ray and two actors that import torch."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mjfleet.bench.timing import Figure

BARE = """
import ray

@ray.remote
class Actor:
    def ready(self):
        import torch

ray.init(address="local", num_cpus=2, include_dashboard=False)
actors = [Actor.remote() for _ in range(2)]
ray.get([actor.ready.remote() for actor in actors])
print("iteration", flush=True)
"""
TURNS = 5


def seconds_until_first_iteration(*arguments: str) -> float:
    with tempfile.TemporaryDirectory() as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")  # these keep the bare Ray on this machine too
        quiet = {"HOME": home, "RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
        started = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, *arguments], cwd=home, env=os.environ | quiet, stdout=subprocess.PIPE, text=True
        ) as process:
            (seconds,) = [time.perf_counter() - started for line in process.stdout if line.startswith("iteration")]
        return seconds


def main() -> None:
    commands = {"bare": ("-c", BARE), "mjfleet": ("-m", "mjfleet", "train", "fleet.actors=2", "train.iterations=1")}
    rows = [{name: seconds_until_first_iteration(*line) for name, line in commands.items()} for _ in range(TURNS + 1)]
    for name in commands:
        print(Figure.of(f"{name}, s", "s", [row[name] for row in rows[1:]]))
    print(Figure.of("difference, s", "s", [row["mjfleet"] - row["bare"] for row in rows[1:]]))


if __name__ == "__main__":
    main()
