"""`mjfleet train`."""

from collections.abc import Sequence
from typing import Any

from mjfleet.cli.hydra_edge import launch
from mjfleet.cli.progress import Progress
from mjfleet.cli.schema import TrainCommand, build_task
from mjfleet.cli.tracking import Tracker
from mjfleet.config import build
from mjfleet.fleet.training import Training


def main(arguments: Sequence[str]) -> None:
    launch(TrainCommand, "train", arguments, _job)


def _job(config: dict[str, Any]) -> None:
    cfg = build(TrainCommand, config)
    run = Training(build_task(cfg), cfg, config)
    config["run"]["dir"] = str(run.folder.path)
    config["fleet"]["actors"] = len(run.driver.fleet.seats)  # the result depends on it, to rounding
    if run.run([Tracker(cfg.logger), Progress()])["status"] == "interrupted":
        raise KeyboardInterrupt
