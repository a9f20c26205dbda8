"""How much host memory a fleet needs, so that one which cannot fit is refused before it allocates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mjfleet.env.task import Task
from mjfleet.errors import require
from mjfleet.fleet.machine import available_memory
from mjfleet.fleet.placement import ActorSpec
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.registry import backend_class

ACTOR_BYTES = 350e6  # bytes of a process that has imported torch, MuJoCo and Ray
_LEAST = 4e3  # bytes of the smallest world, with its snapshots
_COPIES = 4  # of a snapshot or a sample: in the shard, on the wire, in the driver, and in a checkpoint or a batch


def bytes_per_world(task: Task, combination: np.ndarray, backend: BackendCfg, steps: int) -> float:
    """With a round of `steps`. What a GPU holds is not counted."""
    probe, layout = task.probe_of(combination), task.accept(combination, backend).layout
    patched = {name.removeprefix("sim/field/") for name in probe.snapshot() if name.startswith("sim/field/")}
    state = sum(rows[0].nbytes for rows in probe.snapshot().values())
    sample = 4 * (sum(group.size for group in probe.observations.groups.values()) + probe.actions.size)
    return backend_class(backend.name).bytes_per_world(layout, patched, backend) + _COPIES * (state + steps * sample)


def with_memory(actors: Sequence[ActorSpec], task: Task, steps: int) -> list[ActorSpec]:
    def need(actor: ActorSpec) -> float:
        shards = task.split(actor.world_ids)
        return sum(len(ids) * bytes_per_world(task, task.variants[ids[0]], actor.backend, steps) for ids in shards)

    return [replace(actor, memory=need(actor)) for actor in actors]


def require_room(actors: Sequence[ActorSpec], inline: bool) -> None:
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


def require_room_to_plan(num_envs: int) -> None:
    """The driver holds every world's snapshot, so this holds on a cluster too. It comes before any array is made."""
    require(
        num_envs * _LEAST <= (free := available_memory()),
        f"fleet.num_envs={num_envs:,} needs at least {num_envs * _LEAST / 1e9:,.0f} GB of memory, and "
        f"{free / 1e9:.1f} GB is available",
    )
