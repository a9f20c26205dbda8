"""What a world costs in a fleet ten times the size."""

from contextlib import ExitStack
from dataclasses import replace

import psutil

from mjfleet.bench.timing import Figure, interleave
from mjfleet.env.cfg import EnvCfg
from mjfleet.errors import require
from mjfleet.fleet.fleet import Fleet
from mjfleet.training.cfg import TrainingCfg
from mjfleet.training.driver import Driver

_FACTOR = 10


def drivers_to_compare(task: EnvCfg, cfg: TrainingCfg) -> list[Driver]:
    require(not cfg.fleet.inline, "the suite `scale` tells fleets apart by their processes, so it cannot be inline")
    require(not any(group.num_envs for group in cfg.fleet.groups), "the suite `scale` sets the groups' num_envs itself")
    small = Driver(task, cfg)
    fleet = replace(cfg.fleet, num_envs=_FACTOR * cfg.fleet.num_envs, actors=len(small.fleet.actors))
    return [small, Driver(task, replace(cfg, fleet=fleet))]


def scale(small: Driver, large: Driver, turns: int) -> list[Figure]:
    """Time is that of whole iterations. Memory is what the actors have grown by since they started."""
    with ExitStack() as cleanup:
        idle = [_resident(cleanup.enter_context(driver.fleet)) for driver in (small, large)]
        seconds = interleave({"small": small.iterate, "large": large.iterate}, turns)
        grown = [_resident(driver.fleet) - before for driver, before in zip((small, large), idle, strict=True)]
    sizes = [driver.task.num_envs for driver in (small, large)]
    kb = [total / 1e3 / size for total, size in zip(grown, sizes, strict=True)]
    per_world = [time / _FACTOR for time in seconds["large"]]
    return [
        *(Figure.of(f"memory per world, of {size:,}", "kB", [each]) for size, each in zip(sizes, kb, strict=True)),
        Figure.ratio(f"memory per world, {_FACTOR}x the worlds / 1x", kb[1:], kb[:1]),
        Figure.ratio(f"time per world-step, {_FACTOR}x the worlds / 1x", per_world, seconds["small"]),
    ]


def _resident(fleet: Fleet) -> int:
    return sum(worker.submit("run", _own_memory).result() for worker in fleet.workers.live.values())


def _own_memory() -> int:
    return psutil.Process().memory_info().rss
