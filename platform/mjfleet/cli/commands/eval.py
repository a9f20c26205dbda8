"""`mjfleet eval`."""

import logging
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.restoring import TASK_KEYS, launch_with_checkpoints
from mjfleet.cli.hydra_edge.schema import CheckpointCommand, build_task
from mjfleet.cli.loggers.tracking import log_evaluation
from mjfleet.cli.searches import print_sections, search_folder, searching
from mjfleet.cli.tables import print_table
from mjfleet.commands import command_line
from mjfleet.config import plain
from mjfleet.env.cfg import EnvCfg
from mjfleet.errors import require
from mjfleet.evaluation.clips import describe_failures
from mjfleet.evaluation.evaluate import backends_for, capped, evaluate, evaluation_workers
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.report.outputs import write_outputs
from mjfleet.evaluation.report.sections import Section
from mjfleet.evaluation.report.verdict import verdict
from mjfleet.evaluation.results import Results, describe_place, format_estimate, side_of_training
from mjfleet.evaluation.subjects import Subject
from mjfleet.fleet.ray_runtime import connect
from mjfleet.fleet.workers import Workers
from mjfleet.search.rounds import Rounds
from mjfleet.search.stress.report import stress_sections
from mjfleet.search.stress.search import Stress
from mjfleet.storage.folder import Folder, new_folder_name
from mjfleet.storage.run_folder import OUTPUTS, write_config
from mjfleet.viewing.video import film_episode

log = logging.getLogger(__name__)

THRESHOLD_NOT_MET = 3  # the exit code
_MAX_ROWS = 40


def main(arguments: Sequence[str]) -> None:
    parsed = Arguments.parse(arguments)
    parsed.only("eval", (*TASK_KEYS, "eval", "backend", "fleet", "seed", "run.dir", "run.resume", "logger"))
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
    if cfg.eval.stress:
        require(len(subjects) == 1 and len(cfg.eval.backends) <= 1, "eval=stress takes one checkpoint, on one backend")
        folder = search_folder(cfg, "evals", task.name, "eval.json")
    else:
        require(not cfg.run.resume, "run.resume is for eval=stress. Any other evaluation starts anew.")
        folder = Folder(cfg.run.dir or new_folder_name("evals", task.name))
        require(not folder.holds(*OUTPUTS), f"run.dir: {folder.location} is in use already. Choose another folder.")
    backends = backends_for(cfg.eval, cfg.fleet, cfg.backend, capacity)
    matrix = Matrix(task, subjects, capped(cfg.eval, cfg.fleet), backends, cfg.seed)
    workers = evaluation_workers(matrix, cfg.fleet, capacity)
    print(f"Evaluating {task.name}: {len(matrix.cells)} x {cfg.eval.episodes} episodes", flush=True)
    config["eval"]["backends"], sections = list(matrix.backends), list[Section]()
    stress = Stress(matrix) if cfg.eval.stress else None
    with folder.claimed():
        with searching(cfg, config, "stress", task.name, folder, workers) if stress else workers as entered:
            results = evaluate(matrix, workers, _Ticker())
            if stress and isinstance(entered, Rounds):
                found = results.summary["stress"] = stress.run(entered)
                _confirm_findings(found, task, matrix, workers, folder, config)
                sections = stress_sections(found)
            _write(results, folder.path, folder.location, config, sections)
            video = folder.path / "worst.mp4"
            filmed = cfg.eval.video and film_episode(results, video, workers)
        log_evaluation(cfg.logger, results, folder, config, video if filmed else None)
    _print_table(results)
    _print_clips(results)
    _print_configurations(results)
    print_sections(sections)
    print(*verdict(results.summary), f"The report is {folder.location}/report.html", sep="\n")
    if results.summary["passed"] is False:
        sys.exit(THRESHOLD_NOT_MET)


def _write(
    results: Results, path: Path, location: str, config: dict[str, Any], sections: Sequence[Section] = ()
) -> None:
    """With its policies and its config, the folder alone is enough to replay any of its episodes."""
    (path / "policies").mkdir(parents=True, exist_ok=True)
    for number, subject in enumerate(results.matrix.subjects):
        subject.slim().save(path / f"policies/{number}.pt")
    write_config(path, config)
    write_outputs(results, path, location, sections)


def _confirm_findings(
    found: dict[str, Any], task: EnvCfg, matrix: Matrix, workers: Workers, folder: Folder, config: dict[str, Any]
) -> None:
    """Each becomes an evaluation of its own. Its seeds are not those that it was found on."""
    backend = next(iter(matrix.backends.values()))
    for number, finding in enumerate(found["findings"], start=1):
        settings = replace(
            matrix.cfg, stress=None, thresholds={}, backends=(backend.name,), pin=matrix.cfg.pin | finding["pin"]
        )
        settings = replace(settings, variants=tuple(finding["variants"]) or "all")
        results = evaluate(Matrix(task, matrix.subjects, settings, [backend], matrix.task.seed), workers)
        name = f"findings/{number}"
        _write(results, folder.path / name, f"{folder.location}/{name}", config | {"eval": plain(settings)})
        finding["success"] = results.summary["checkpoints"][0]["measures"]["success"]
        finding["replay"] = command_line("play", evaluation=f"{folder.location}/{name}", row=results.worst_rows()[0])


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
