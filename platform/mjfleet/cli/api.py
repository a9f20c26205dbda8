"""The shipped and YAML-defined tasks, for use from Python."""

from collections.abc import Sequence

from mjfleet.cli.hydra_edge import compose
from mjfleet.cli.schema import TrainCommand, build_task
from mjfleet.config import build
from mjfleet.env.cfg import EnvCfg


def load_task(name: str, overrides: Sequence[str] = ()) -> EnvCfg:
    """The task that `mjfleet train task=NAME OVERRIDES...` would train on."""
    return build_task(build(TrainCommand, compose(TrainCommand, "train", [f"task={name}", *overrides])))
