"""The shipped and YAML-defined tasks, for use from Python."""

import re
from collections.abc import Sequence

from gymnasium.vector import AutoresetMode

from mjfleet.cli.hydra_edge import compose
from mjfleet.cli.schema import TrainCommand, build_task
from mjfleet.config import build
from mjfleet.env.cfg import EnvCfg
from mjfleet.errors import require
from mjfleet.fleet.vector import FleetVectorEnv


def load_task(name: str, overrides: Sequence[str] = ()) -> EnvCfg:
    """The task that `mjfleet train task=NAME OVERRIDES...` would train on."""
    return build_task(_command([f"task={name}", *overrides]))


def make_vec(
    task: str | EnvCfg, overrides: Sequence[str] = (), autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP
) -> FleetVectorEnv:
    """A Gymnasium vector environment over the fleet that `overrides` describe. Close it when you are done."""
    usable = (
        "fleet",
        "backend",
        "seed",
        *(("task", "scene", "variants", "randomization", "experiment") * isinstance(task, str)),
    )
    for override in overrides:
        key = re.split(r"[.=@]", override.lstrip("+~"))[0]
        require(key in usable, f"{override!r} would do nothing here; make_vec takes {', '.join(usable)}")
    cfg = _command([f"task={task}", *overrides] if isinstance(task, str) else overrides)
    return FleetVectorEnv(
        build_task(cfg) if isinstance(task, str) else task, cfg.fleet, cfg.backend, cfg.seed, autoreset_mode
    )


def _command(overrides: Sequence[str]) -> TrainCommand:
    return build(TrainCommand, compose(TrainCommand, "train", overrides))
