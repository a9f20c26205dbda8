"""Decides which actors there are, and which worlds each one steps."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from mjfleet.errors import require
from mjfleet.fleet.cfg import FleetCfg, GroupCfg
from mjfleet.fleet.machine import Capacity, local_capacity
from mjfleet.scene.variants.assignment import apportion
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.registry import backend_class

log = logging.getLogger(__name__)

_MIN_WORLDS = 64  # with fewer, an actor spends more time in Python than in physics


@dataclass(frozen=True)
class ActorSpec:
    """What one actor needs, and runs."""

    backend: BackendCfg
    """With its device decided."""
    threads: int
    gpus: float
    resources: dict[str, float]
    world_ids: np.ndarray
    memory: float = 0.0
    """Bytes that its worlds will take on the host."""


def plan_actors(cfg: FleetCfg, backend: BackendCfg, capacity: Capacity) -> list[ActorSpec]:
    groups = cfg.groups or (GroupCfg(),)
    require(
        backend == BackendCfg() or any(group.backend in (None, backend) for group in groups),
        "every entry of fleet.groups has its own backend, so `backend` would do nothing; set it there",
    )
    wishes = [group.backend or backend for group in groups]
    placements = {wish: place_backend(wish, capacity) for wish in dict.fromkeys(wishes)}
    backends = [placements[wish] for wish in wishes]
    worlds = _divide(cfg.num_envs, [group.num_envs for group in groups], "num_envs")
    if cfg.actors is not None:
        counts = _divide(cfg.actors, [group.actors for group in groups], "actors")
    elif cfg.groups or cfg.inline:
        counts = [group.actors or 1 for group in groups]
    else:
        slots = capacity.gpus if backends[0].device == "cuda" else capacity.cores
        counts = [max(1, min(slots, cfg.num_envs // _MIN_WORLDS))]

    # Pool actors share the cores that Warp's, which use one each, leave over. Inline shards take turns.
    pooled = sum(count for count, placed in zip(counts, backends, strict=True) if placed.name == "pool")
    spare = capacity.cores if cfg.inline else max(1, (capacity.cores - sum(counts) + pooled) // max(1, pooled))
    spare = 1 if capacity.cluster else spare  # there, cores that a run does not ask for serve others
    rows = []
    for group, placed, count, total in zip(groups, backends, counts, worlds, strict=True):
        require(count <= total, f"fleet: {count} {placed.name} actors cannot share {total} worlds")
        require(
            group.gpus is None or placed.device == "cuda", f"fleet.groups: gpus is set, but {placed.name} is on CPU"
        )
        threads, gpus = group.cpus or (spare if placed.name == "pool" else 1), group.gpus or (placed.device == "cuda")
        rows += [((placed, threads, float(gpus), group.resources), size) for size in apportion([1] * count, total)]
    return [
        ActorSpec(*needs, ids)
        for (needs, _), ids in zip(rows, interleave_worlds([size for _, size in rows]), strict=True)
    ]


def learner_actors(
    cfg: FleetCfg, actors: list[ActorSpec], device: str, capacity: Capacity
) -> tuple[list[ActorSpec], list[int]]:
    """The actors to add for learners, and the actor numbers of all learners. With none, the driver learns."""
    if cfg.colocate:
        hosts = [number for number, actor in enumerate(actors) if actor.backend.name == "warp"]
        require(len(hosts) >= (cfg.learners or 1), "fleet.colocate needs a Warp actor for each learner")
        return [], hosts[: cfg.learners]
    on_gpu = device == "cuda" or (device == "auto" and capacity.gpus > 0)
    away = capacity.cluster and on_gpu and not local_capacity().gpus
    count = int(away) if cfg.learners is None else cfg.learners
    require(count <= len(actors), f"fleet.learners={count} needs at least as many actors to feed them")
    taken = sum(actor.gpus for actor in actors)
    if cfg.learners is None and away and device == "auto" and taken >= capacity.gpus:
        # Warp has every GPU, so the learner moves in with it.
        return [], [next(number for number, actor in enumerate(actors) if actor.gpus)]
    actor = ActorSpec(BackendCfg(device="cpu"), cfg.learner_cpus, float(on_gpu), {}, np.zeros(0, dtype=int))
    return [actor] * count, list(range(len(actors), len(actors) + count))


def place_backend(backend: BackendCfg, capacity: Capacity) -> BackendCfg:
    devices = backend_class(backend.name).capabilities.devices
    if backend.device == "auto":
        if "cuda" in devices and not capacity.gpus:
            log.info("There is no GPU, so MuJoCo Warp runs on its cpu device, with one core for each actor.")
        return replace(backend, device="cuda" if "cuda" in devices and capacity.gpus else "cpu")
    require(backend.device in devices, f"backend={backend.name} cannot run on {backend.device}; use backend=warp")
    require(
        backend.device == "cpu" or capacity.gpus or capacity.cluster,  # a cluster may add GPU nodes on demand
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


def interleave_worlds(sizes: list[int]) -> list[np.ndarray]:
    """Each actor's global ids. Variants are assigned in blocks, so interleaving gives each actor some of every one."""
    positions = np.concatenate([(np.arange(size) + 0.5) / max(1, size) for size in sizes])
    owners = np.repeat(np.arange(len(sizes)), sizes)[np.argsort(positions, kind="stable")]
    return [np.flatnonzero(owners == number) for number in range(len(sizes))]
