"""The shipped and YAML-defined tasks, for use from Python."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from gymnasium.vector import AutoresetMode

from mjfleet.adapters.gymnasium import FleetVectorEnv
from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.launching import compose
from mjfleet.cli.hydra_edge.schema import COMPOSING_KEYS, TrainCommand, build_task
from mjfleet.config import build, plain
from mjfleet.env.cfg import EnvCfg
from mjfleet.errors import require
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.search.optimization.cfg import OptimizeCfg
from mjfleet.sim.backend import BackendCfg

if TYPE_CHECKING:
    from mjfleet.search.optimization.scorer import Scorer


def load_task(name: str, overrides: Sequence[str] = (), config_dir: str | Path | None = None) -> EnvCfg:
    """The task that `mjfleet train --config-dir CONFIG_DIR task=NAME OVERRIDES...` would train on."""
    return build_task(train_command([f"task={name}", *overrides], config_dir))


def make_vec(
    task: str | EnvCfg,
    overrides: Sequence[str] = (),
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    config_dir: str | Path | None = None,
) -> FleetVectorEnv:
    """A Gymnasium vector environment over the fleet that `overrides` describe. Close it when you are done."""
    own = COMPOSING_KEYS if isinstance(task, str) else ()
    Arguments([], list(overrides)).only("make_vec", ("fleet", "backend", "preset", "seed", *own))
    cfg = train_command([f"task={task}", *overrides] if isinstance(task, str) else overrides, config_dir)
    return FleetVectorEnv(
        build_task(cfg) if isinstance(task, str) else task, cfg.fleet, cfg.backend, cfg.seed, autoreset_mode
    )


def make_scorer(
    task: str | EnvCfg,
    optimize: OptimizeCfg,
    fleet: FleetCfg | None = None,
    backend: BackendCfg | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    trust: Sequence[str] = (),
) -> "Scorer":
    """A function that scores a batch of candidates on the fleet, for an optimizer of your own. Use it in a `with`."""
    from mjfleet.evaluation.subjects import load_subjects  # SciPy takes a second to import
    from mjfleet.search.optimization.scorer import Scorer

    subjects = load_subjects(str(checkpoint), trust) if checkpoint else []
    cfg = load_task(task) if isinstance(task, str) else task
    return Scorer(cfg, optimize, subjects, fleet or FleetCfg(), backend or BackendCfg(), seed)


def train_command(overrides: Sequence[str], config_dir: str | Path | None = None) -> TrainCommand:
    """The config of `mjfleet train OVERRIDES...`."""
    arguments = Arguments.parse([*overrides, *([f"--config-dir={config_dir}"] if config_dir else [])])
    require(not arguments.flags, f"an override is KEY=VALUE, and these are not: {arguments.flags}")
    return build(TrainCommand, compose(plain(TrainCommand()), "train", arguments))
