"""Physics settings that are fast for training."""

import copy
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from mjfleet.generation.trials import run, waves
from mjfleet.scene.assembly.options import Options, apply_options

LONGEST_TIMESTEP = 0.005  # s
_TIMESTEPS = (LONGEST_TIMESTEP, 0.004, 0.0025, 0.002, 0.001)  # each divides the control period
_DEFAULTS: Options = {"timestep": 0.002, "integrator": "euler", "flag_island": True}
_FAST = {
    "integrator": ("implicitfast", "stable with stiff damping, at the cost of one Euler step"),
    "solver": ("newton", "needs the fewest iterations"),
    "cone": ("pyramidal", "cheaper to solve; friction then differs a little by direction"),
    "impratio": (1.0, "cheaper to solve; contacts creep a little more"),
    "noslip_iterations": (0, "saves a second solver; contacts creep a little more"),
    "flag_island": (False, "one robot is one island, so the search for them is wasted"),
}
_SECONDS = 1.5


@dataclass(frozen=True)
class Setting:
    name: str
    value: Any
    own: Any
    """What the file has, or leaves to MuJoCo's default."""
    effect: str


def fast_settings(model: mujoco.MjModel, stated: Options, amplitudes: np.ndarray, has_props: bool) -> list[Setting]:
    """Those under which the scene `model` moves as calmly as under its own, when its controls swing by `amplitudes`."""
    own = _DEFAULTS | stated
    settings = [Setting(name, value, own.get(name, value), effect) for name, (value, effect) in _FAST.items()]
    in_fluid = model.opt.density > 0 or model.opt.viscosity > 0  # which MuJoCo Warp cannot integrate implicitly
    left_alone = {"integrator": in_fluid, "flag_island": has_props}
    settings = [item for item in settings if item.value != item.own and not left_alone.get(item.name)]

    controls = waves(amplitudes, _SECONDS, seed=0)
    reference = run(model, 1, controls)
    longer = [step for step in _TIMESTEPS if step > own["timestep"] or reference.diverged]
    for timestep in [*longer, own["timestep"]]:
        effect = "fewer steps; stiff contacts get softer" if timestep > own["timestep"] else "with which it diverges"
        change = [Setting("timestep", timestep, own["timestep"], effect)] if timestep != own["timestep"] else []
        motion = run(with_settings(model, change + settings), 1, controls)
        if not motion.diverged and motion.top_speed <= 2 * reference.top_speed + 1:
            return change + settings
    return []


def with_settings(model: mujoco.MjModel, settings: list[Setting]) -> mujoco.MjModel:
    model = copy.copy(model)
    apply_options(model.opt, {setting.name: setting.value for setting in settings})
    return model
