"""Decides which actors there are, and which worlds each one steps."""

from dataclasses import dataclass

import numpy as np

from mjfleet.fleet.cfg import FleetCfg
from mjfleet.sim.backend import BackendCfg

_MIN_WORLDS = 64  # with fewer, an actor spends more time in Python than in physics


@dataclass(frozen=True)
class Seat:
    """What one actor needs, and runs."""

    backend: BackendCfg
    threads: int
    world_ids: np.ndarray


def plan_seats(cfg: FleetCfg, backend: BackendCfg, cores: int) -> list[Seat]:
    actors = cfg.actors or (1 if cfg.inline else max(1, min(cores, cfg.num_envs // _MIN_WORLDS)))
    threads = cores if cfg.inline else max(1, cores // actors)  # inline shards take turns
    return [Seat(backend, threads, ids) for ids in np.array_split(np.arange(cfg.num_envs), actors)]
