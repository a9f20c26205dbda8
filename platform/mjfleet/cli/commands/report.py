"""`mjfleet report`. Its arguments are paths, so they do not go through Hydra's grammar."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from mjfleet.cli.outputs import output_file
from mjfleet.errors import require
from mjfleet.reporting.page import FILE_NAME, write_report
from mjfleet.reporting.runs import is_evaluation, read_runs
from mjfleet.storage.folder import fetch, is_url

log = logging.getLogger(__name__)


def main(arguments: Sequence[str]) -> None:
    locations, out = _parse(arguments)
    runs = read_runs(locations)
    path = output_file(out, ".html")
    _refuse_to_replace_another_report(path, locations)
    for run in runs:
        for fault in run.faults:
            log.warning("%s: %s", run.location, fault)
    write_report(runs, path)
    print(f"The report of {len(runs)} run{'s' * (len(runs) > 1)} is {path}")


def _parse(arguments: Sequence[str]) -> tuple[list[str], str]:
    outs = [item.removeprefix("out=") for item in arguments if item.startswith("out=")] or [FILE_NAME]
    locations = [item for item in arguments if not item.startswith("out=")]
    require(len(outs) == 1, "give out once. A run whose name begins with out= is written ./out=NAME")
    require(not is_url(outs[0]), f"out must be a local file, not {outs[0]}")
    require(locations, "give the folders of runs or sweeps: RUN [RUN...] out=FILE.html")
    for item in locations:
        require(
            not re.match(r"-|\+*[\w.]+=", item) or Path(item).exists(),
            f"there is nothing at {item}, and report has no such setting. It takes RUN [RUN...] out=FILE.html",
        )
    return locations, outs[0].removeprefix("file://")


def _refuse_to_replace_another_report(path: Path, locations: Sequence[str]) -> None:
    """A folder's own page may only be brought up to date."""
    target = path.resolve()
    if target.name.lower() != FILE_NAME or not target.exists():
        return
    names = [entry.name for entry in target.parent.iterdir()]
    require(not is_evaluation(names), f"out: {path} is an evaluation's report. Choose another file.")
    is_refresh = all(not is_url(item) and fetch(item).resolve() == target.parent for item in locations)
    require(
        is_refresh or not {"metrics.jsonl", "sweep.json"} & set(names),
        f"out: {path} is the report of the run or sweep in that folder. Choose another file.",
    )
