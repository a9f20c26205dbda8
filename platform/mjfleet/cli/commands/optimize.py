"""`mjfleet optimize`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.launching import launch
from mjfleet.cli.hydra_edge.restoring import TASK_KEYS, launch_with_checkpoints
from mjfleet.cli.hydra_edge.schema import CheckpointCommand, build_task
from mjfleet.cli.searches import SEARCH_KEYS, print_sections, search_folder, searching
from mjfleet.commands import command_line
from mjfleet.config import build, plain
from mjfleet.errors import require
from mjfleet.evaluation.report.sections import page
from mjfleet.evaluation.subjects import Subject
from mjfleet.search.optimization.cfg import OptimizeCfg
from mjfleet.search.optimization.optimum import checkpoint_of, optimize, sections, verdict
from mjfleet.search.optimization.scorer import Scorer
from mjfleet.storage.files import write_atomically
from mjfleet.storage.run_folder import checkpoint_files


@dataclass(frozen=True)
class OptimizeCommand(CheckpointCommand):
    optimize: OptimizeCfg = field(default_factory=OptimizeCfg)


def main(arguments: Sequence[str]) -> None:
    parsed = Arguments.parse(arguments)
    require(not parsed.sweeps, "-m is for training; optimize runs one search")
    parsed.only("optimize", (*TASK_KEYS, *SEARCH_KEYS, "optimize"))
    if parsed.value("checkpoint"):
        launch_with_checkpoints(OptimizeCommand, parsed, _job)
    else:
        require(parsed.value("task") or parsed.value("experiment"), "give task=NAME, or checkpoint=RUN")
        launch(
            plain(OptimizeCommand()), "train", parsed, lambda config: _job(build(OptimizeCommand, config), [], config)
        )


def _job(cfg: OptimizeCommand, subjects: list[Subject], config: dict[str, Any]) -> None:
    require(
        "factory" not in cfg.task,
        "optimize writes its result as a config, so it needs a task in YAML. See make_scorer.",
    )
    task = build_task(cfg)
    folder = search_folder(cfg, "optima", task.name, "optimum.json")
    scorer = Scorer(task, cfg.optimize, subjects, cfg.fleet, cfg.backend, cfg.seed)
    print(
        f"Optimizing {task.name}: {scorer.size} numbers, for the {cfg.optimize.goal}imum of {cfg.optimize.measure}",
        flush=True,
    )
    with (
        folder.claimed(),
        searching(cfg, config, "optimize", task.name, folder, scorer.workers) as scorer.trials.rounds,
    ):
        optimum = optimize(scorer)
        lines, parts = verdict(optimum.summary), sections(optimum.summary)
        checkpoint, earlier = checkpoint_of(scorer, optimum, config), checkpoint_files(folder.path)
        (folder.path / "checkpoints").mkdir(exist_ok=True)
        checkpoint.save(file := folder.path / f"checkpoints/{checkpoint.iteration:07d}.pt")
        for other in set(earlier) - {file}:
            other.unlink()
        write_atomically(folder.path / "report.html", page(f"{task.name}: optimum", lines, parts))
        folder.write_json("optimum.json", optimum.summary)
    print_sections(parts)
    print(*lines, f"The report is {folder.location}/report.html. To watch it:", sep="\n")
    print(f"  {command_line('play', checkpoint=folder.location)}")
