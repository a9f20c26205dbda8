"""Records a matrix of episodes over the fleet."""

import numpy as np

from mjfleet.errors import require
from mjfleet.evaluation.evaluate import run_batches
from mjfleet.evaluation.matrix import Matrix
from mjfleet.fleet.planning.machine import available_memory
from mjfleet.fleet.workers import Workers
from mjfleet.recording.episodes import record_batch
from mjfleet.recording.table import Table, join_tables

_BYTES = 48  # for each number: as it arrives, joined, and as text


def require_room(matrix: Matrix) -> None:
    probe, episodes = matrix.task.probe, len(matrix.cells) * matrix.cfg.episodes
    model, seen = probe.scene.model, sum(group.size for group in probe.observations.groups.values())
    need = _BYTES * episodes * probe.max_episode_steps * (model.nq + model.nv + 2 * model.nu + seen)
    require(
        need <= (free := available_memory()),
        f"{episodes:,} whole episodes need about {need / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is available. "
        "Record fewer at a time, with another seed for each file.",
    )


def record(matrix: Matrix, workers: Workers) -> Table:
    """Its `episode` is the `row` of an evaluation with the same settings."""
    episodes: dict[int, Table] = {}
    for rows, tables in run_batches(matrix, workers, record_batch):
        for row, table in zip(rows.tolist(), tables, strict=True):
            cell, length = matrix.cells[row // matrix.cfg.episodes], len(table["time"])
            place = {"variant": matrix.task.scene.label(cell.variant), "backend": cell.backend}
            episodes[row] = (
                {"episode": np.full(length, row)} | table | {k: np.full(length, v) for k, v in place.items()}
            )
    return join_tables([episodes[row] for row in sorted(episodes)])
