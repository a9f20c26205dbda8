"""Decides which actors there are, and which worlds each one steps."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from mjfleet.errors import require
from mjfleet.fleet.cfg import FleetCfg, GroupCfg
from mjfleet.fleet.machine import Capacity
from mjfleet.scene.assignment import apportion
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.registry import backend_class

log = logging.getLogger(__name__)

_MIN_WORLDS = 64  # with fewer, an actor spends more time in Python than in physics


@dataclass(frozen=True)
class Seat:
    """What one actor needs, and runs."""

    backend: BackendCfg
    """With its device decided."""
    threads: int
    gpus: float
    resources: dict[str, float]
    world_ids: np.ndarray


def plan_seats(cfg: FleetCfg, backend: BackendCfg, capacity: Capacity) -> list[Seat]:
    groups = cfg.groups or (GroupCfg(),)
    require(
        backend == BackendCfg() or any(group.backend in (None, backend) for group in groups),
        "every entry of fleet.groups has its own backend, so `backend` would do nothing; set it there",
    )
    wishes = [group.backend or backend for group in groups]
    backends = [_place(wish, capacity) for wish in wishes]
    if any(wish.name == "warp" and wish.device == "auto" for wish in wishes) and not capacity.gpus:
        log.info("There is no GPU, so MuJoCo Warp runs on its cpu device, with one core for each actor.")
    worlds = _divide(cfg.num_envs, [group.num_envs for group in groups], "num_envs")
    if cfg.actors is not None:
        actors = _divide(cfg.actors, [group.actors for group in groups], "actors")
    elif cfg.groups or cfg.inline:
        actors = [group.actors or 1 for group in groups]
    else:
        slots = capacity.gpus if backends[0].device == "cuda" else capacity.cores
        actors = [max(1, min(slots, cfg.num_envs // _MIN_WORLDS))]

    # Pool actors share the cores that Warp's, which use one each, leave over. Inline shards take turns.
    pooled = sum(count for count, placed in zip(actors, backends, strict=True) if placed.name == "pool")
    spare = capacity.cores if cfg.inline else max(1, (capacity.cores - sum(actors) + pooled) // max(1, pooled))
    rows = []
    for group, placed, count, total in zip(groups, backends, actors, worlds, strict=True):
        require(count <= total, f"fleet: {count} {placed.name} actors cannot share {total} worlds")
        require(
            group.gpus is None or placed.device == "cuda", f"fleet.groups: gpus is set, but {placed.name} is on CPU"
        )
        threads, gpus = group.cpus or (spare if placed.name == "pool" else 1), group.gpus or (placed.device == "cuda")
        rows += [((placed, threads, float(gpus), group.resources), size) for size in apportion([1] * count, total)]
    owners = _interleave([size for _, size in rows])
    return [Seat(*needs, np.flatnonzero(owners == number)) for number, (needs, _) in enumerate(rows)]


def _place(backend: BackendCfg, capacity: Capacity) -> BackendCfg:
    devices = backend_class(backend.name).capabilities.devices
    if backend.device == "auto":
        return replace(backend, device="cuda" if "cuda" in devices and capacity.gpus else "cpu")
    require(backend.device in devices, f"backend={backend.name} cannot run on {backend.device}; use backend=warp")
    require(
        backend.device == "cpu" or capacity.gpus,
        "backend.device=cuda, but there is no CUDA device. Use backend.device=auto, or cpu.",
    )
    return backend


def _divide(total: int, stated: list[int | None], key: str) -> list[int]:
    """Groups that state no number share equally what the others leave."""
    left, open_groups = total - sum(count or 0 for count in stated), stated.count(None)
    require(
        left >= open_groups and (open_groups or not left),
        f"fleet.{key}={total} does not fit the groups' own {key}, {stated}",
    )
    shares = iter(apportion([1] * open_groups, left).tolist() if open_groups else ())
    return [count or next(shares) for count in stated]


def _interleave(sizes: list[int]) -> np.ndarray:
    """The owner of each global id. Variants are dealt in blocks, so this gives each actor some of every one."""
    positions = np.concatenate([(np.arange(size) + 0.5) / size for size in sizes])
    return np.repeat(np.arange(len(sizes)), sizes)[np.argsort(positions, kind="stable")]
