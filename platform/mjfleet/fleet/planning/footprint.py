"""How much host and GPU memory a fleet needs, so that one which cannot fit is refused before it allocates."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mjfleet.env.task import Task
from mjfleet.errors import require
from mjfleet.fleet.planning.machine import available_memory
from mjfleet.fleet.planning.placement import ActorSpec
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.gpus import visible_gpus
from mjfleet.sim.registry import backend_class

log = logging.getLogger(__name__)

ACTOR_BYTES = 350e6  # bytes of a process that has imported torch, MuJoCo and Ray
_LEAST = 4e3  # bytes of the smallest world, with its snapshots
_COPIES = 4  # of a snapshot or a sample: in the shard, on the wire, in the driver, and in a checkpoint or a batch
_GPU_COPIES = 2  # of a state or a sample on a GPU: in the shard, and in a snapshot or a learner's batch


def bytes_per_world(task: Task, combination: np.ndarray, backend: BackendCfg, steps: int) -> float:
    """With a round of `steps`. What a GPU holds is not counted."""
    engine, data = _parts(task, combination, backend, steps)
    return engine * (backend.device != "cuda") + _COPIES * data


def gpu_bytes_per_world(task: Task, combination: np.ndarray, backend: BackendCfg, steps: int) -> float:
    """From the same arrays on Warp's cpu device. CUDA's own context, the model and the networks are not counted."""
    if backend.device != "cuda":
        return 0.0
    engine, data = _parts(task, combination, backend, steps)
    return engine + _GPU_COPIES * data


def _parts(task: Task, combination: np.ndarray, backend: BackendCfg, steps: int) -> tuple[int, int]:
    """A world's bytes in the engine, and in one copy of its state and samples."""
    probe, layout = task.probe_of(combination), task.accept(combination, backend).layout
    patched = {name.removeprefix("sim/field/") for name in probe.snapshot() if name.startswith("sim/field/")}
    state = sum(rows[0].nbytes for rows in probe.snapshot().values())
    sample = sum(rows[0].nbytes for rows in probe.observations.read().values()) + 4 * probe.actions.size
    return backend_class(backend.name).bytes_per_world(layout, patched, backend), state + steps * sample


def with_memory(actors: Sequence[ActorSpec], task: Task, steps: int) -> list[ActorSpec]:
    def need(actor: ActorSpec, per_world: Callable[[Task, np.ndarray, BackendCfg, int], float]) -> float:
        shards = task.split(actor.world_ids)
        return sum(len(ids) * per_world(task, task.variants[ids[0]], actor.backend, steps) for ids in shards)

    actors = [
        replace(actor, memory=need(actor, bytes_per_world), gpu_memory=need(actor, gpu_bytes_per_world))
        for actor in actors
    ]
    if most := max(actor.gpu_memory for actor in actors):
        log.info("An actor's worlds will take up to about %.2f GB of its GPU's memory.", most / 1e9)
    return list(actors)


def with_replay(actors: Sequence[ActorSpec], learners: Sequence[int], size: float) -> list[ActorSpec]:
    """Each learner holds its share."""
    return [
        replace(actor, memory=actor.memory + size / len(learners)) if number in learners else actor
        for number, actor in enumerate(actors)
    ]


def require_room_for_replay(size: float, others: float = 0.0) -> None:
    """On this machine, beside `others` bytes."""
    if size:
        require(
            size + others <= (free := available_memory()),
            f"the replay, with the driver's copy, needs about {size / 1e9:,.1f} GB of memory, and "
            f"{(free - others) / 1e9:.1f} GB is available for it. Lower algo.replay_size.",
        )
        log.info("The replay, with the driver's copy, will take up to %.2f GB on this machine.", size / 1e9)


def require_room(actors: Sequence[ActorSpec], inline: bool, replay: float = 0.0) -> None:
    """For a fleet on this machine. A cluster's nodes are asked through the placement group."""
    worlds, processes = sum(len(actor.world_ids) for actor in actors), 0 if inline else len(actors)
    for_worlds = sum(actor.memory for actor in actors)
    total = for_worlds + processes * ACTOR_BYTES
    require(
        total <= (free := available_memory()),
        f"the fleet needs about {total / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is "
        f"available: {for_worlds / worlds / 1e6:.2f} MB for each of {worlds:,} worlds, and {ACTOR_BYTES / 1e9} GB for "
        f"each of {processes} actors. Lower fleet.num_envs or fleet.actors. On the pool, a randomized world copies its "
        "model, so collision_bodies or a coarser terrain helps too.",
    )
    require_room_for_replay(replay, total)
    _require_gpu_room([actor for actor in actors if actor.gpu_memory], inline)


def _require_gpu_room(actors: Sequence[ActorSpec], inline: bool) -> None:
    free = [gpu.free for gpu in visible_gpus() if gpu.free is not None] if actors else []
    if not free:
        return
    free = free[:1] if inline else free  # inline shards all use the first
    # Ray chooses each actor's GPU, so only what no choice could fit is refused.
    needs = [actor.gpu_memory for actor in actors]
    need, room = (max(needs), max(free)) if max(needs) > max(free) else (sum(needs), sum(free))
    require(
        need <= room,
        f"the fleet needs about {need / 1e9:,.1f} GB of GPU memory where {room / 1e9:.1f} GB is free: "
        f"{sum(needs) / sum(len(actor.world_ids) for actor in actors) / 1e6:.2f} MB for each world. Lower "
        "fleet.num_envs, or backend.nconmax and backend.njmax.",
    )


def require_room_to_plan(num_envs: int) -> None:
    """The driver holds every world's snapshot, so this holds on a cluster too. It comes before any array is made."""
    require(
        num_envs * _LEAST <= (free := available_memory()),
        f"fleet.num_envs={num_envs:,} needs at least {num_envs * _LEAST / 1e9:,.0f} GB of memory, and "
        f"{free / 1e9:.1f} GB is available",
    )
