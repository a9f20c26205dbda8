"""`mjfleet eval`."""

import logging
import sys
import time
from collections.abc import Sequence
from typing import Any

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.restoring import TASK_KEYS, launch_with_checkpoints
from mjfleet.cli.hydra_edge.schema import CheckpointCommand, build_task
from mjfleet.cli.loggers.tracking import log_evaluation
from mjfleet.cli.tables import print_table
from mjfleet.errors import require
from mjfleet.evaluation.clips import describe_failures
from mjfleet.evaluation.evaluate import backends_for, capped, evaluate, evaluation_workers
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.report.outputs import write_outputs
from mjfleet.evaluation.report.verdict import verdict
from mjfleet.evaluation.results import Results, describe_place, format_estimate, side_of_training
from mjfleet.evaluation.subjects import Subject
from mjfleet.fleet.ray_runtime import connect
from mjfleet.storage.folder import Folder, new_folder_name
from mjfleet.storage.run_folder import OUTPUTS, write_config
from mjfleet.viewing.video import film_episode

log = logging.getLogger(__name__)

THRESHOLD_NOT_MET = 3  # the exit code
_MAX_ROWS = 40


def main(arguments: Sequence[str]) -> None:
    parsed = Arguments.parse(arguments)
    parsed.only("eval", (*TASK_KEYS, "eval", "backend", "fleet", "seed", "run.dir", "logger"))
    launch_with_checkpoints(CheckpointCommand, parsed, _job)


def _job(cfg: CheckpointCommand, subjects: list[Subject], config: dict[str, Any]) -> None:
    require(cfg.eval.every is None, "eval.every is for `mjfleet train`")
    require(
        not cfg.logger.tensorboard,
        "eval does not log to TensorBoard, and its results are in its own report.html. Give logger=none. "
        "With eval.every=N, training logs its evaluations there.",
    )
    cfg.fleet.require_no_training("an evaluation")
    task, capacity = build_task(cfg), connect(cfg.fleet)
    folder = Folder(cfg.run.dir or new_folder_name("evals", task.name))
    require(not folder.holds(*OUTPUTS), f"run.dir: {folder.location} is in use already. Choose another folder.")
    backends = backends_for(cfg.eval, cfg.fleet, cfg.backend, capacity)
    matrix = Matrix(task, subjects, capped(cfg.eval, cfg.fleet), backends, cfg.seed)
    workers = evaluation_workers(matrix, cfg.fleet, capacity)
    print(f"Evaluating {task.name}: {len(matrix.cells)} x {cfg.eval.episodes} episodes", flush=True)
    with folder.claimed():
        with workers:
            results = evaluate(matrix, workers, _Ticker())
            # With these, the folder alone is enough to replay any of its episodes.
            (folder.path / "policies").mkdir(exist_ok=True)
            for number, subject in enumerate(subjects):
                subject.slim().save(folder.path / f"policies/{number}.pt")
            config["eval"]["backends"] = list(matrix.backends)
            write_config(folder.path, config)
            write_outputs(results, folder.path, folder.location)
            video = folder.path / "worst.mp4"
            filmed = cfg.eval.video and film_episode(results, video, workers)
        log_evaluation(cfg.logger, results, folder, config, video if filmed else None)
    _print_table(results)
    _print_clips(results)
    _print_configurations(results)
    print(*verdict(results.summary), f"The report is {folder.location}/report.html", sep="\n")
    if results.summary["passed"] is False:
        sys.exit(THRESHOLD_NOT_MET)


class _Ticker:
    def __init__(self) -> None:
        self._last = time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        if done < total and time.monotonic() - self._last > 5:
            self._last = time.monotonic()
            print(f"{done} of {total} batches", flush=True)


def _print_table(results: Results) -> None:
    measures, cells = results.matrix.measures, results.summary["cells"]
    if len(cells) > _MAX_ROWS:
        print(f"The {_MAX_ROWS} weakest of {len(cells)} cells:")
        cells = sorted(cells, key=lambda cell: cell["measures"]["success"]["mean"])[:_MAX_ROWS]
    rows = []
    for cell in cells:
        figures = [format_estimate(cell["measures"][name], name) for name in measures]
        causes = ", ".join(f"{cause} {count}" for cause, count in cell["terminations"].items())
        rows.append([describe_place(cell) + " (held out)" * cell["held_out"], *figures, causes, side_of_training(cell)])
    print_table(["cell", *measures, "ended by", "training ranges"], rows)


def _print_clips(results: Results) -> None:
    measures, rows = results.matrix.measures, []
    for entry in sorted(results.summary["clips"], key=lambda entry: entry["measures"]["success"]["mean"])[:_MAX_ROWS]:
        figures = [format_estimate(entry["measures"][name], name) for name in measures]
        rows.append([f"{entry['checkpoint']}, {entry['clip']}", *figures, describe_failures(entry)])
    if rows:
        print_table(["clip", *measures, "failures"], rows)


def _print_configurations(results: Results) -> None:
    measures, rows = results.matrix.measures, []
    for entry in results.summary["configurations"]:
        for key, statistic in (("iqm", "interquartile mean"), ("mean", "mean")) if entry["iqm"] else ():
            figures = [format_estimate(entry[key][name], name) for name in measures]
            rows.append([entry["configuration"], len(entry["seeds"]), statistic, *figures])
    if rows:
        print_table(["configuration", "seeds", "statistic", *measures], rows)
