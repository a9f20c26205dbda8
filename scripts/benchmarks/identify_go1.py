"""The whole loop on a Go1 that is heavier, weaker and later than any in training: log, fit, train, and compare.

    python scripts/benchmarks/identify_go1.py RUN OUT

RUN is a `go1_flat` run with its default settings. Further arguments go to every command.
"""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np

PAYLOAD, STRENGTH, DELAY = 4.5, 0.75, 2  # kg, a factor, and control steps
HIDDEN = (
    "randomization=none",
    f"eval.pin.payload={PAYLOAD}",
    f"eval.pin.motor_strength={STRENGTH}",
    f"eval.pin.delay={DELAY}",
)
NOISE = 1e-3  # m and rad


def mjfleet(*arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "mjfleet", *arguments, *sys.argv[3:]], check=True)


def as_a_robot_logs(recorded: Path, log: Path) -> None:
    """Noisy positions, no velocities, and controls at the time when they were sent."""
    with recorded.open() as file:
        rows = list(csv.DictReader(file))
    positions = [name for name in rows[0] if name.split(".")[1:2] in (["pos"], ["quat"])]
    controls, random = [name for name in rows[0] if name.endswith(".ctrl")], np.random.default_rng(0)
    with log.open("w") as file:
        (writer := csv.writer(file)).writerow(["episode", "time", *positions, *controls])
        for row, later in zip(rows, rows[DELAY:], strict=False):
            if row["episode"] == later["episode"]:
                measured = [float(row[name]) + random.normal(0, NOISE) for name in positions]
                writer.writerow([row["episode"], row["time"], *measured, *(later[name] for name in controls)])


if __name__ == "__main__":
    run, out = sys.argv[1], Path(sys.argv[2])
    mjfleet("record", f"checkpoint={run}", *HIDDEN, "task.episode_length_s=5", "episodes=4", f"out={out}/walk.csv")
    as_a_robot_logs(out / "walk.csv", out / "log.csv")
    search = ("terms=[payload,motor_strength,delay]", "task.randomization.delay.strong=[0,3]")
    mjfleet("identify", "task=go1_flat", f"log={out}/log.csv", *search, f"run.dir={out}/fit", "logger=none")
    mjfleet("train", "--config-dir", f"{out}/fit", "task=fitted", f"run.dir={out}/fitted", "logger=none")
    mjfleet("eval", f"checkpoint=[{run},{out}/fitted]", *HIDDEN, f"run.dir={out}/eval", "logger=none")
