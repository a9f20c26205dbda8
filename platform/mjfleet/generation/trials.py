"""Short runs in plain MuJoCo, for what cannot be read off a model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import mujoco
import numpy as np

CONTROL_PERIOD = 0.02  # s


@dataclass(frozen=True)
class Motion:
    diverged: bool
    top_speed: float
    """rad/s or m/s of the fastest degree of freedom, in nine of ten control steps."""
    travel: np.ndarray
    """The root's mean velocity in its own frame: m/s along x and y, and rad/s about z."""


def run(model: mujoco.MjModel, root: int, offsets: np.ndarray) -> Motion:
    """From the keyframe `init`, with a row of `offsets` added to its controls in each control step."""
    data, start = mujoco.MjData(model), model.key("init")
    mujoco.mj_resetDataKeyframe(model, data, start.id)
    speeds, velocities = [], np.zeros((len(offsets), 6))
    with _without_warnings():
        for step, offset in enumerate(offsets):
            data.ctrl[:] = start.ctrl + offset
            while data.time - start.time < (step + 1) * CONTROL_PERIOD - 1e-9:
                mujoco.mj_step(model, data)
                if data.warning.number.any():
                    return Motion(True, np.inf, np.zeros(3))
            speeds.append(np.abs(data.qvel).max(initial=0.0))
            mujoco.mj_objectVelocity(model, data, mujoco.mjtObj.mjOBJ_XBODY, root, velocities[step], 1)
    return Motion(False, float(np.quantile(speeds, 0.9)), velocities.mean(axis=0)[[3, 4, 2]])


def waves(amplitudes: np.ndarray, seconds: float, seed: int) -> np.ndarray:
    """(steps, controls): sines of one frequency, each with a phase and a bias of its own."""
    random = np.random.default_rng(seed)
    times = np.arange(0, seconds, CONTROL_PERIOD)[:, None]
    phases, biases = random.uniform(0, 2 * np.pi, len(amplitudes)), random.uniform(-0.3, 0.3, len(amplitudes))
    return amplitudes * (np.sin(2 * np.pi * random.uniform(1, 3) * times + phases) + biases)


@contextmanager
def _without_warnings() -> Iterator[None]:
    """MuJoCo would write a log file into the working directory."""
    handler = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda _: None)
    try:
        yield
    finally:
        mujoco.set_mju_user_warning(handler)
