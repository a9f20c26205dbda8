"""Runs a matrix on the workers."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mjfleet.env.env import join_episodes
from mjfleet.errors import require
from mjfleet.evaluation.cfg import EvalCfg
from mjfleet.evaluation.episodes import Batch, Outcome, run_batch
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.results import Results
from mjfleet.fleet.cfg import FleetCfg, GroupCfg
from mjfleet.fleet.planning.machine import Capacity, torch_threads, usable_cores
from mjfleet.fleet.planning.placement import place_backend, plan_actors
from mjfleet.fleet.workers import Job, Workers
from mjfleet.sim.backend import BackendCfg

T = TypeVar("T")


def backends_for(cfg: EvalCfg, fleet: FleetCfg, backend: BackendCfg, capacity: Capacity) -> list[BackendCfg]:
    """The backends to evaluate on, with the settings that the config has for each, and their devices decided."""
    known = {item.name: item for item in [group.backend or backend for group in fleet.groups] or [backend]}
    require(
        not cfg.backends or backend == BackendCfg() or backend.name in cfg.backends,
        f"eval.backends leaves out backend={backend.name}",
    )
    return [place_backend(known.get(name, BackendCfg(name)), capacity) for name in cfg.backends or known]


def evaluation_workers(matrix: Matrix, fleet: FleetCfg, capacity: Capacity) -> Workers:
    """Any actor runs any backend, except that GPUs need actors of their own."""
    first, *others = {backend.device: backend for backend in matrix.backends.values()}.values()
    if others and not fleet.groups:
        fleet = replace(fleet, groups=tuple(map(GroupCfg, [first, *others])))
    return Workers(fleet, plan_actors(fleet, BackendCfg() if fleet.groups else first, capacity), capacity)


def run_batches(
    matrix: Matrix, workers: Workers, run: Callable[[Batch, int], T], progress: Callable[[int, int], None] | None = None
) -> list[tuple[np.ndarray, T]]:
    """The rows of each batch, and what `run(batch, threads)` gave for it on some worker."""
    groups = matrix.groups_of_rows()
    # With fewer batches than workers, each batch may have the idle ones' cores.
    threads = max(1, sum(actor.threads for actor in workers.actors) // len(groups)) if workers.on_one_machine else 1

    def job(rows: np.ndarray) -> Job:
        return Job(_on_gpu(matrix, rows[0]), run, lambda actor: (matrix.batch(rows), max(actor.threads, threads)))

    return list(zip(groups, workers.map([job(rows) for rows in groups], progress), strict=True))


def evaluate(matrix: Matrix, workers: Workers, progress: Callable[[int, int], None] | None = None) -> Results:
    groups, outcomes = zip(*run_batches(matrix, workers, run_batch, progress), strict=True)
    order = np.argsort(np.concatenate(groups))
    table = join_episodes([outcome.episodes for outcome in outcomes])
    return Results(matrix, {name: column.numpy()[order] for name, column in table.items()})


def replay(matrix: Matrix, row: int, workers: Workers | None = None) -> Outcome:
    """One episode again. Its whole batch runs with it, so that even the rounding is the same.

    It runs in this process, unless it needs a GPU and there are `workers`: a cluster's head often has none.
    """
    total = len(matrix.cells) * matrix.cfg.episodes
    require(0 <= row < total, f"row must be from 0 to {total - 1}")
    rows = next(rows for rows in matrix.groups_of_rows() if row in rows)
    batch, watch = matrix.batch(rows), rows.tolist().index(row)
    if workers is not None and _on_gpu(matrix, row):
        return workers.map([Job(True, run_batch, lambda actor: (batch, actor.threads, watch))])[0]
    with torch_threads(1):
        return run_batch(batch, usable_cores(), watch)


def _on_gpu(matrix: Matrix, row: int) -> bool:
    return matrix.backends[matrix.cells[row // matrix.cfg.episodes].backend].device == "cuda"


def capped(cfg: EvalCfg, fleet: FleetCfg) -> EvalCfg:
    """No batch is larger than the whole fleet."""
    return replace(cfg, batch=min(cfg.batch, fleet.num_envs))
