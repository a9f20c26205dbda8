"""`mjfleet train`."""

from collections.abc import Sequence
from typing import Any

from mjfleet.cli.hydra_edge import Arguments, launch
from mjfleet.cli.progress import Progress
from mjfleet.cli.schema import TrainCommand, build_task
from mjfleet.cli.sweep import record_job, sweep
from mjfleet.cli.tracking import Tracker
from mjfleet.config import build, plain
from mjfleet.errors import require, unknown, within
from mjfleet.evaluation.cfg import EvalCfg
from mjfleet.fleet.training import Observer, Training


def main(arguments: Sequence[str]) -> None:
    parsed = Arguments.parse(arguments)
    if parsed.sweeps:
        sweep(parsed, lambda each: launch(plain(TrainCommand()), "train", each, _sweep_job))
    else:
        launch(plain(TrainCommand()), "train", parsed, _job)


def _job(config: dict[str, Any], *extra: Observer) -> Training:
    cfg = build(TrainCommand, config)
    task = build_task(cfg)
    run = Training(task, cfg, config)
    config["run"]["dir"] = run.folder.location
    if not cfg.fleet.groups:
        config["fleet"]["actors"] = len(run.driver.fleet.seats)  # the result depends on it, to rounding
    periodic = None
    if cfg.eval.every:
        from mjfleet.evaluation.periodic import PeriodicEvaluation  # SciPy takes a second to import

        periodic = PeriodicEvaluation(task, cfg.eval, run)
    require(periodic or cfg.eval == EvalCfg(), "eval settings do nothing in training without eval.every")
    observers = [*([periodic] if periodic else []), *extra, Tracker(cfg.logger, periodic), Progress()]
    if run.run(observers)["status"] == "interrupted":
        raise KeyboardInterrupt
    return run


class _Objective(Observer):
    """Stops a sweep's job at its first iteration, and not its last, if the objective will never be logged."""

    def __init__(self, name: str) -> None:
        self._name = name

    def iterated(self, run: Training, metrics: Any) -> None:
        task, prefix = run.driver.task.cfg, self._name.partition("/")[0]
        later = [
            f"eval/{name}"
            for name in ("success", "return", "length", *task.metrics)
            if run.config and run.config["eval"]["every"]
        ]
        later += ["episode/success", *(f"termination/{name}" for name in run.driver.task.probe.terminations.names)]
        if self._name not in (*metrics, *later) and prefix not in ("variant", "learn"):
            with within("train.objective"):
                raise unknown("metric", self._name, [*metrics, *later])


def _sweep_job(config: dict[str, Any]) -> float:
    """Returns the objective, for a sweeper that optimizes."""
    objective = config["train"]["objective"]
    metrics = _job(config, record_job(config), _Objective(objective)).metrics
    if objective not in metrics:
        raise unknown("train.objective", objective, metrics)
    return metrics[objective]
