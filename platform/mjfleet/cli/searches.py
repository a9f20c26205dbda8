"""What the commands that search share: their folder, their workers, and how they show progress."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from mjfleet.cli.hydra_edge.schema import TrainCommand
from mjfleet.cli.loggers.tracking import SearchTracker
from mjfleet.cli.tables import print_table
from mjfleet.errors import require
from mjfleet.evaluation.report.sections import Section
from mjfleet.fleet.workers import Workers
from mjfleet.search.rounds import ROUNDS, Rounds
from mjfleet.storage.folder import Folder, new_folder_name
from mjfleet.storage.run_folder import OUTPUTS, write_config

SEARCH_KEYS = ("backend", "fleet", "seed", "run.dir", "run.resume", "logger")
_PRINT_S = 2.0


def search_folder(cfg: TrainCommand, parent: str, task: str, result: str) -> Folder:
    """A resume takes only the folder of a search that has, or would have, written `result`."""
    require(not cfg.logger.tensorboard, "a search does not log to TensorBoard. Give logger=none, or logger=offline.")
    cfg.fleet.require_no_training("a search")
    folder, others = (
        Folder(cfg.run.dir or new_folder_name(parent, task)),
        {*OUTPUTS} - {result, "config.yaml", "checkpoints"},
    )
    if folder.holds(*OUTPUTS, ROUNDS):
        require(
            folder.holds(ROUNDS, result) and not folder.holds(*others),
            f"run.dir: {folder.location} holds something else",
        )
        require(cfg.run.resume, f"run.dir: {folder.location} is in use already. Give run.resume=true to go on with it.")
    return folder


@contextmanager
def searching(
    cfg: TrainCommand, config: dict[str, Any], kind: str, task: str, folder: Folder, workers: Workers
) -> Iterator[Rounds]:
    """In a folder that is claimed. At the end, wandb gets its `report.html`."""
    (folder.path / ROUNDS).mkdir(exist_ok=True)
    write_config(folder.path, config)
    with SearchTracker(cfg.logger, folder, config, task, kind) as tracker, workers:
        printed = -_PRINT_S

        def progress(figures: Mapping[str, float]) -> None:
            nonlocal printed
            tracker.log(figures)
            if time.monotonic() - printed >= _PRINT_S:
                printed = time.monotonic()
                print("  ".join(f"{name} {value:.6g}" for name, value in figures.items()), flush=True)

        yield Rounds(workers, folder, progress)


def print_sections(sections: Sequence[Section]) -> None:
    for section in [section for section in sections if section.rows]:
        print(f"\n{section.title}")
        print_table(section.columns, section.rows)
