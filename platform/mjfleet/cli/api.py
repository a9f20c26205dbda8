"""The shipped and YAML-defined tasks, for use from Python."""

from collections.abc import Sequence

from gymnasium.vector import AutoresetMode

from mjfleet.cli.hydra_edge import Arguments, compose
from mjfleet.cli.schema import TrainCommand, build_task
from mjfleet.config import build, plain
from mjfleet.env.cfg import EnvCfg
from mjfleet.fleet.vector import FleetVectorEnv


def load_task(name: str, overrides: Sequence[str] = ()) -> EnvCfg:
    """The task that `mjfleet train task=NAME OVERRIDES...` would train on."""
    return build_task(train_command([f"task={name}", *overrides]))


def make_vec(
    task: str | EnvCfg, overrides: Sequence[str] = (), autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP
) -> FleetVectorEnv:
    """A Gymnasium vector environment over the fleet that `overrides` describe. Close it when you are done."""
    own = ("task", "scene", "variants", "randomization", "experiment") if isinstance(task, str) else ()
    Arguments([], list(overrides)).only("make_vec", ("fleet", "backend", "seed", *own))
    cfg = train_command([f"task={task}", *overrides] if isinstance(task, str) else overrides)
    return FleetVectorEnv(
        build_task(cfg) if isinstance(task, str) else task, cfg.fleet, cfg.backend, cfg.seed, autoreset_mode
    )


def train_command(overrides: Sequence[str]) -> TrainCommand:
    """The config of `mjfleet train OVERRIDES...`."""
    return build(TrainCommand, compose(plain(TrainCommand()), "train", overrides))
