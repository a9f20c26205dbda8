"""Decides which actors there are, and which worlds each one steps."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from mjfleet.errors import require
from mjfleet.fleet.cfg import FleetCfg, GroupCfg
from mjfleet.fleet.planning.machine import Capacity, local_capacity
from mjfleet.scene.variants.assignment import apportion
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.gpus import visible_gpus
from mjfleet.sim.registry import backend_class

log = logging.getLogger(__name__)

_MIN_WORLDS = 64  # with fewer, an actor spends more time in Python than in physics
_WORLDS_FOR_A_GPU_NODE = 4096  # the usual batch of one GPU; an autoscaler is not asked to start another for fewer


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
    gpu_memory: float = 0.0
    """Bytes that they will take on its GPU."""


def plan_actors(cfg: FleetCfg, backend: BackendCfg, capacity: Capacity, learner_device: str = "cpu") -> list[ActorSpec]:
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
        counts = [_default_count(cfg, backends[0], capacity, learner_device)]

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


def _default_count(cfg: FleetCfg, backend: BackendCfg, capacity: Capacity, learner_device: str) -> int:
    """One actor for each core or GPU that the learners leave over."""
    on_gpu = backend.device == "cuda"
    slots, unit = (capacity.gpus, "GPUs") if on_gpu else (capacity.cores, "cores")
    require(
        slots,
        f"the cluster has no {unit} now, and no autoscaler's file on this machine says that it can get any. Say how "
        "many actors to wait for, with fleet.actors.",
    )
    own = 0 if cfg.colocate else cfg.learners or 0  # learners in actors of their own
    if on_gpu:
        free = slots - own * _learns_on_gpu(learner_device, capacity)
    else:
        own = own or (cfg.learners is None and not cfg.colocate and _learns_away(learner_device, capacity))
        free = slots - own * cfg.learner_cpus * capacity.cluster  # only a cluster books cores
    least = _WORLDS_FOR_A_GPU_NODE if on_gpu and capacity.grows else _MIN_WORLDS
    wanted = max(cfg.num_envs // least, (cfg.learners or 0) * capacity.cluster)
    count = max(1, min(free, wanted))
    if capacity.cluster:
        message = "The cluster %s %d %s. The fleet asks for %d %s actors; fleet.actors sets that."
        log.info(message, "can grow to" if capacity.grows else "has", slots, unit, count, backend.name)
    return count


def _learns_on_gpu(device: str, capacity: Capacity) -> bool:
    return device == "cuda" or (device == "auto" and capacity.gpus > 0)


def _learns_away(device: str, capacity: Capacity) -> bool:
    """Whether only other nodes have the GPU that the learner wants."""
    return capacity.cluster and _learns_on_gpu(device, capacity) and not local_capacity().gpus


def learner_actors(
    cfg: FleetCfg, actors: list[ActorSpec], device: str, capacity: Capacity
) -> tuple[list[ActorSpec], list[int]]:
    """The actors to add for learners, and the actor numbers of all learners. With none, the driver learns."""
    if cfg.colocate:
        hosts = [number for number, actor in enumerate(actors) if actor.backend.name == "warp"]
        require(len(hosts) >= (cfg.learners or 1), "fleet.colocate needs a Warp actor for each learner")
        hosts = sorted(hosts, key=lambda number: not actors[number].gpus)[: cfg.learners]
        require(
            device != "cuda" or all(actors[number].gpus for number in hosts),
            "with fleet.colocate, algo.device=cuda needs a Warp actor on a GPU for each learner",
        )
        return [], hosts
    on_gpu, away = _learns_on_gpu(device, capacity), _learns_away(device, capacity)
    count = int(away) if cfg.learners is None else cfg.learners
    require(count <= len(actors), f"fleet.learners={count} needs at least as many actors to feed them")
    taken = sum(actor.gpus for actor in actors)
    if cfg.learners is None and away:
        # It moves in with Warp if that has every GPU, or if a node would be started only to take turns with Warp's.
        if taken and (0 < capacity.gpus < taken + 1 or (capacity.grows and not cfg.overlap)):
            return [], [next(number for number, actor in enumerate(actors) if actor.gpus)]
        log.info("The learner asks for a GPU on another node. With algo.device=cpu, it stays in the driver.")
    actor = ActorSpec(BackendCfg(device="cpu"), cfg.learner_cpus, float(on_gpu), {}, np.zeros(0, dtype=int))
    return [actor] * count, list(range(len(actors), len(actors) + count))


def place_backend(backend: BackendCfg, capacity: Capacity) -> BackendCfg:
    engine = backend_class(backend.name)
    devices = engine.capabilities.devices
    require(
        backend.device in ("auto", *devices), f"backend={backend.name} cannot run on {backend.device}; use backend=warp"
    )
    if backend.device == "cpu" or "cuda" not in devices:
        return replace(backend, device="cpu")
    # A cluster's GPUs are on other nodes, where each actor checks its own.
    fault = engine.gpu_fault() if not capacity.cluster and visible_gpus() else None
    if capacity.gpus or backend.device == "cuda":
        require(not fault, f"{fault} To run without the GPU, set backend.device=cpu.")
        require(
            capacity.gpus or capacity.cluster,  # a cluster may add GPU nodes on demand
            "backend.device=cuda, but there is no CUDA device. Use backend.device=auto, or cpu.",
        )
        return replace(backend, device="cuda")
    require(
        capacity.cores,
        "the cluster has no workers now, and no autoscaler's file on this machine says whether they will have GPUs. "
        "Set backend.device to cuda or cpu.",
    )
    if fault:
        log.warning("MuJoCo Warp runs on its cpu device, because %s", fault)
    else:
        hint = " To wait for a GPU node, set backend.device=cuda." * capacity.cluster
        log.info("There is no GPU, so MuJoCo Warp runs on its cpu device, with one core for each actor.%s", hint)
    return replace(backend, device="cpu")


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
