"""Headless MP4. It is rendered in a process of its own, where a missing or crashing GL harms nothing else."""

import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import mujoco
import numpy as np

from mjfleet.env.markers import Ghost
from mjfleet.errors import ConfigError, RunError
from mjfleet.evaluation.evaluate import replay
from mjfleet.evaluation.results import Results
from mjfleet.fleet.workers import Workers

log = logging.getLogger(__name__)

_MAX_FPS = 25


def write_video(
    model: mujoco.MjModel,
    qpos: np.ndarray,
    dt: float,
    path: Path,
    size: tuple[int, int] = (640, 480),
    ghost: Ghost | None = None,
    pictures: Sequence[np.ndarray] = (),
) -> None:
    """Film (steps, nq) states that are `dt` seconds apart. Each step's picture goes in a corner."""
    path.parent.mkdir(parents=True, exist_ok=True)
    stride = max(1, round(1 / (dt * _MAX_FPS)))
    poses = ghost and (ghost.entity, ghost.qpos[::stride])
    job = pickle.dumps((model, qpos[::stride], 1 / (dt * stride), str(path), size, poses, pictures[::stride]))
    chosen = os.environ.get("MJFLEET_GL") or os.environ.get("MUJOCO_GL")
    candidates = [chosen] if chosen else ["egl", "osmesa"] if sys.platform == "linux" else ["glfw"]
    for gl in candidates:
        # -P keeps this folder, whose modules have common names, off the renderer's import path.
        command = [sys.executable, "-P", str(Path(__file__).with_name("renderer.py"))]
        environment = {name: value for name, value in os.environ.items() if name != "PYOPENGL_PLATFORM"}
        result = subprocess.run(command, input=job, env=environment | {"MUJOCO_GL": gl}, capture_output=True)
        if result.returncode == 0:
            return
    reason = (result.stderr.decode(errors="replace").strip().splitlines() or ["it crashed"])[-1]
    raise RunError(
        f"cannot render with MUJOCO_GL={' or '.join(candidates)} ({reason}). Install OpenGL: libosmesa6 for "
        "software rendering (apt-get install libosmesa6), or libegl1 with a GPU driver."
    )


def film_episode(results: Results, path: Path, workers: Workers) -> bool:
    """Film an evaluation's worst episode. If that cannot be done, say why and go on."""
    matrix, row = results.matrix, results.worst_rows()[0]
    _, model = matrix.task.scene.view(matrix.cells[row // matrix.cfg.episodes].variant)
    try:
        outcome = replay(matrix, row, workers)
        write_video(model, outcome.qpos, matrix.task.probe.dt, path, ghost=outcome.ghost, pictures=outcome.pictures)
    except (ConfigError, RunError) as error:
        log.warning("No video: %s", error)
        return False
    return True
