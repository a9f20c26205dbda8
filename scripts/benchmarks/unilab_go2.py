"""Whole training beside UniLab's on its Go2 task, with the same model, networks and batch.

Install UniLab in an environment of its own, and name that folder. The script changes nothing in it.

    pip install "unilab[mujoco]==1.5.2" rsl-rl-lib==5.4.2 torch==2.13.0
    python scripts/benchmarks/unilab_go2.py ENVIRONMENT
"""

import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from mjfleet.bench.timing import Figure
from mjfleet.cli.api import train_command
from mjfleet.cli.hydra_edge.schema import build_task
from mjfleet.training.driver import Driver

ITERATIONS, TURNS, STEPS = 3, 3, 1024 * 24  # the first iteration of a turn is not counted
NETWORKS = ("[128,128]", "[512,256,128]")
ROBOT = Path("src/unilab/assets/robots/go2")


def copy_without_meshes(environment: Path, folder: Path) -> None:
    """They are for looks only, and UniLab would download them. It skips that if the first one exists."""
    shutil.copytree(next(environment.glob("lib/*/site-packages/unilab")), folder / "src/unilab")
    model = folder / ROBOT / "go2.xml"
    model.write_text(re.sub(r"<mesh [^>]*>|<geom [^>]*mesh=[^>]*>", "", model.read_text()))
    (folder / ROBOT / "assets").mkdir(exist_ok=True)
    (folder / ROBOT / "assets/base_0.obj").touch()


def theirs(environment: Path, folder: Path, hidden: str) -> float:
    command = [environment / "bin/train", "--algo", "ppo", "--task", "go2_joystick_flat", "--sim", "mujoco"]
    settings = ["training.no_play=true", f"algo.max_iterations={ITERATIONS}"]
    settings += [f"algo.{network}.hidden_dims={hidden}" for network in ("actor", "critic")]
    variables = os.environ | {"HF_HUB_OFFLINE": "1", "PYTHONPATH": str(folder / "src")}
    output = subprocess.run(
        [*command, *settings], cwd=folder, env=variables, capture_output=True, text=True, check=True
    )
    return statistics.mean(map(float, re.findall(r"Iteration time: ([\d.]+)s", output.stdout)[1:]))


def ours(folder: Path, hidden: str) -> float:
    settings = ["task=go2", f"scene.entities.robot.file={folder / ROBOT}/go2.xml"]
    settings += [f"algo.{network}.hidden={hidden}" for network in ("actor", "critic")]
    cfg = train_command(settings, Path(__file__).parent / "unilab_tasks")
    driver = Driver(build_task(cfg), cfg)
    with driver.fleet:
        return statistics.mean([driver.iterate()["time/iteration"] for _ in range(ITERATIONS)][1:])


def main(environment: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        copy_without_meshes(environment, folder := Path(name))
        for hidden in NETWORKS:
            turns = [(ours(folder, hidden), theirs(environment, folder, hidden)) for _ in range(TURNS)]
            our_seconds, their_seconds = zip(*turns, strict=True)
            for who, seconds in (("mjfleet", our_seconds), ("UniLab", their_seconds)):
                print(Figure.of(f"{hidden}: {who}, steps/s", "steps/s", [STEPS / time for time in seconds]))
            print(Figure.ratio(f"{hidden}: mjfleet / UniLab", their_seconds, our_seconds), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
