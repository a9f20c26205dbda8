"""`mjfleet record`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.restoring import TASK_KEYS, launch_with_checkpoints
from mjfleet.cli.hydra_edge.schema import CheckpointCommand, build_task
from mjfleet.cli.outputs import output_file
from mjfleet.errors import require
from mjfleet.evaluation.evaluate import backends_for, capped, evaluation_workers
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.subjects import Subject
from mjfleet.fleet.ray_runtime import connect
from mjfleet.recording.collect import record, require_room
from mjfleet.recording.table import SUFFIXES, require_writer, write_table

_EVAL_KEYS = tuple(f"eval.{name}" for name in ("episodes", "variants", "sweep", "pin", "backends", "batch"))


@dataclass(frozen=True)
class RecordCommand(CheckpointCommand):
    out: str = "episodes.csv"
    episodes: int = 10
    """For each variant, and each point of a sweep. `eval.episodes` means the same."""


def main(arguments: Sequence[str]) -> None:
    parsed = Arguments.parse(arguments)
    parsed.only("record", (*TASK_KEYS, *_EVAL_KEYS, "out", "episodes", "backend", "fleet", "seed"))
    if (episodes := parsed.value("eval.episodes")) is not None:
        require(parsed.value("episodes") is None, "give episodes or eval.episodes, not both")
        parsed.overrides.append(f"episodes={episodes}")
    launch_with_checkpoints(RecordCommand, parsed, _job)


def _job(cfg: RecordCommand, subjects: list[Subject], config: dict[str, Any]) -> None:
    require(len(subjects) == 1, "record takes one checkpoint")
    cfg.fleet.require_no_training("a recording")
    require_writer(out := output_file(cfg.out, *SUFFIXES))
    task, capacity = build_task(cfg), connect(cfg.fleet)
    settings = capped(replace(cfg.eval, episodes=cfg.episodes), cfg.fleet)
    matrix = Matrix(task, subjects, settings, backends_for(settings, cfg.fleet, cfg.backend, capacity), cfg.seed)
    require_room(matrix)
    with evaluation_workers(matrix, cfg.fleet, capacity) as workers:
        table = record(matrix, workers)
    write_table(table, out)
    count, rows = len(matrix.cells) * cfg.episodes, len(table["time"])
    print(f"Wrote {out}: {count} episodes, in {rows:,} rows of {len(table)} columns")
