"""`mjfleet identify`."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.launching import launch
from mjfleet.cli.hydra_edge.schema import COMPOSING_KEYS, TrainCommand, build_task
from mjfleet.cli.searches import SEARCH_KEYS, print_sections, search_folder, searching
from mjfleet.commands import command_line
from mjfleet.config import build, plain
from mjfleet.env.task import Task
from mjfleet.errors import require
from mjfleet.evaluation.report.sections import Section, page
from mjfleet.fleet.planning.placement import place_backend, plan_actors
from mjfleet.fleet.ray_runtime import connect
from mjfleet.fleet.workers import Workers
from mjfleet.search.identification import report
from mjfleet.search.identification.cfg import IdentifyCfg
from mjfleet.search.identification.fit import fit
from mjfleet.search.identification.problem import Problem
from mjfleet.search.identification.results import fitted_terms, latency_term, summarize, verdict
from mjfleet.search.rounds import ROUNDS
from mjfleet.search.terms import with_entries
from mjfleet.storage.files import write_atomically
from mjfleet.storage.run_folder import config_text


@dataclass(frozen=True)
class IdentifyCommand(TrainCommand):
    log: str | tuple[str, ...] = ()
    """CSV or Parquet tables, at paths or URLs."""
    terms: tuple[str, ...] = ()
    """The randomization terms to fit. The others are off meanwhile."""
    variant: dict[str, str] = field(default_factory=dict)
    """The one that was logged, by entity."""
    identify: IdentifyCfg = field(default_factory=IdentifyCfg)


def main(arguments: Sequence[str]) -> None:
    parsed = Arguments.parse(arguments)
    require(not parsed.sweeps, "-m is for training. To fit several logs together, list them: log=[A,B]")
    parsed.only("identify", (*COMPOSING_KEYS, *SEARCH_KEYS, "log", "terms", "variant", "identify"))
    launch(plain(IdentifyCommand()), "train", parsed, _job)


def _job(config: dict[str, Any]) -> None:
    cfg = build(IdentifyCommand, config)
    require(cfg.log, "give log=FILE, a table of time, JOINT.pos and ACTUATOR.ctrl")
    require("factory" not in cfg.task, "identify writes a task file, so it needs a task in YAML, and not a factory")
    task, capacity = Task(build_task(cfg), cfg.fleet.num_envs, cfg.seed), connect(cfg.fleet)
    require(cfg.terms, f"give 'terms=[A,B]', out of the task's randomization: {', '.join(task.cfg.randomization)}")
    for name in task.scene.axes.keys() - cfg.variant.keys():
        require(False, f"{name} has variants, so say which was logged: variant.{name}=NAME")
    folder = search_folder(cfg, "fits", task.cfg.name, "fit.json")
    backend = place_backend(cfg.fleet.groups[0].backend or cfg.backend if cfg.fleet.groups else cfg.backend, capacity)
    logs = [cfg.log] if isinstance(cfg.log, str) else cfg.log
    problem = Problem(task, cfg.terms, logs, cfg.identify, backend, task.scene.combination(cfg.variant))
    workers = Workers(cfg.fleet, plan_actors(cfg.fleet, cfg.backend, capacity), capacity)
    print(
        f"Fitting {len(problem.labels) - 1} numbers to {len(problem.windows)} windows of {problem.window_s:g} s",
        flush=True,
    )
    with folder.claimed(), searching(cfg, config, "identify", task.cfg.name, folder, workers) as rounds:
        found = fit(problem, rounds)
        summary = summarize(problem, found)
        lines, sections = list(verdict(summary)), report.sections(problem, found, summary)
        command = command_line("train", "--config-dir", folder.location, task="fitted")
        sections.append(
            Section("Training on it", "Each fitted term is drawn from its interval.", ["command"], [[command]])
        )
        (folder.path / "task").mkdir(exist_ok=True)
        write_atomically(folder.path / "task/fitted.yaml", _task_file(config, problem, summary).encode())
        write_atomically(folder.path / "report.html", page(f"{task.cfg.name}: fit", lines, sections))
        folder.write_json("fit.json", summary)
        shutil.rmtree(folder.path / ROUNDS)  # they are large
    print_sections(sections[:1])
    print(*lines, f"The report is {folder.location}/report.html. To train on the fit:\n  {command}", sep="\n")


def _task_file(config: dict[str, Any], problem: Problem, summary: dict[str, Any]) -> str:
    """The whole task, so that it keeps the overrides that it was fitted under."""
    terms = with_entries(config["task"]["randomization"], fitted_terms(problem, summary))
    if latency := latency_term(problem, summary):
        others = {
            name: term
            for name, term in terms.items()
            if problem.fits_delay or (term or {}).get("field") != "action_delay"
        }
        terms = others | {"fitted_latency": latency}
    kept = {key: config[key] for key in ("scene", "motion", "algo", "train")}
    content = {"task": config["task"] | {"randomization": terms}, "fleet": {"num_envs": config["fleet"]["num_envs"]}}
    return "# @package _global_\n" + config_text(content | kept)
