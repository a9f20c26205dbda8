"""`mjfleet train`."""

import math
from collections.abc import Sequence
from typing import Any

from mjfleet.cli.hydra_edge.arguments import Arguments
from mjfleet.cli.hydra_edge.launching import launch
from mjfleet.cli.hydra_edge.retuned import keep_stored_defaults
from mjfleet.cli.hydra_edge.schema import TrainCommand, build_task
from mjfleet.cli.hydra_edge.sweep import sweep
from mjfleet.cli.hydra_edge.sweep_job import SweepJob
from mjfleet.cli.loggers.progress import Progress
from mjfleet.cli.loggers.tracking import Tracker
from mjfleet.config import build, note_modules, plain
from mjfleet.errors import RunError, require, unknown
from mjfleet.evaluation.cfg import EvalCfg
from mjfleet.learn.policy import describe_policy
from mjfleet.training.run import Observer, Training


def main(arguments: Sequence[str]) -> None:
    parsed = Arguments.parse(arguments)
    if parsed.sweeps:
        sweep(plain(TrainCommand()), "train", parsed, _sweep_job)
    else:
        launch(plain(TrainCommand()), "train", parsed, _job)


def _job(config: dict[str, Any], *extra: Observer) -> Training:
    keep_stored_defaults(config)
    cfg = build(TrainCommand, config)
    if cfg.logger.tensorboard:
        from mjfleet.cli.loggers.tensorboard import TensorBoard  # refuses, without the extra

        extra = (*extra, TensorBoard())
    task = build_task(cfg)
    run = Training(task, cfg, config)
    if "." in (policy := describe_policy(run.driver.learner.policy)["func"]):
        note_modules(policy)  # so that the commands which are printed trust it
    config["algo"] = plain(cfg.algo)  # with the defaults of an algorithm that Hydra does not know
    config["run"]["dir"] = run.folder.location
    if not cfg.fleet.groups:
        config["fleet"]["actors"] = len(run.driver.fleet.actors)  # the result depends on it, to rounding
    periodic = None
    if cfg.eval.every:
        from mjfleet.evaluation.periodic import PeriodicEvaluation  # SciPy takes a second to import
        from mjfleet.viewing.video import film_episode

        periodic = PeriodicEvaluation(task, cfg.eval, run, film_episode)
    require(not cfg.eval.stress, "eval=stress is for `mjfleet eval`")
    require(periodic or cfg.eval == EvalCfg(), "eval settings do nothing in training without eval.every")
    measures = ("success", "return", "length", *task.metrics) if periodic else ()
    if cfg.train.objective not in (known := [*run.driver.statistics.names(), *(f"eval/{name}" for name in measures)]):
        raise unknown("train.objective", cfg.train.objective, known)
    observers = [*([periodic] if periodic else []), *extra, Tracker(cfg.logger, periodic), Progress()]
    if run.run(observers)["status"] == "interrupted":
        raise KeyboardInterrupt
    return run


def _sweep_job(config: dict[str, Any], job: SweepJob) -> float:
    """Returns the objective, for a sweeper that optimizes."""
    name = config["train"]["objective"]
    value = (job.kept_metrics() or _job(config, job).metrics).get(name)
    if value is None or math.isnan(value):  # Optuna would take that for an error of its own
        raise RunError(f"the job ended without a value of train.objective={name}. It may need more iterations.")
    return value
