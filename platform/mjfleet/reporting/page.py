"""Puts the page together."""

import functools
import logging
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import jinja2
import numpy as np

from mjfleet.reporting.axes import GRID, Axis, format_number
from mjfleet.reporting.charts import draw
from mjfleet.reporting.groups import group_runs, lacks_task
from mjfleet.reporting.runs import Run, read_runs
from mjfleet.reporting.sections import arrange
from mjfleet.storage.configs import differences, flatten, format_value
from mjfleet.storage.files import write_atomically
from mjfleet.storage.folder import Folder, is_url

log = logging.getLogger(__name__)

FILE_NAME = "report.html"

_POINTS_IN_A_PAGE = 150_000  # about 10 bytes each
_POINTS_IN_A_LINE = (40, 400)  # the least and the most
_TIME_BETWEEN_WRITES = 100  # in units of the last one's duration, so that a run gives 1% of its time at most


class RunReport:
    """Keeps the page in a run's own folder."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._due = folder, 0.0

    def write(self) -> None:
        started = time.monotonic()
        leave_report(self._folder, str(self._folder.path))
        self._due = started + _TIME_BETWEEN_WRITES * (time.monotonic() - started)

    def refresh(self) -> None:
        """Write it if that is cheap, so that a run which gets killed leaves a recent one."""
        if time.monotonic() >= self._due:
            self.write()


def leave_report(folder: Folder, source: str) -> bool:
    """Write the page for the runs at `source` into a claimed folder. A failure is only a warning."""
    try:
        runs = read_runs([source])
        if is_url(folder.location) and not is_url(source):  # a run's local copy has a name of no use
            runs = [replace(runs[0], location=folder.location.rstrip("/"))]
        write_report(runs, folder.path / FILE_NAME)
    except Exception as error:
        log.warning("Cannot write the report of %s: %s", folder.location, error)
        return False
    return True


def write_report(runs: Sequence[Run], path: Path) -> None:
    write_atomically(path, _render(runs).encode(errors="replace"))  # a file's name need not be Unicode


def _render(runs: Sequence[Run]) -> str:
    groups = group_runs(runs)
    arranged = arrange((key for run in runs for key in run.curves), share_charts=len(groups) == 1)
    lines = sum(len(run.curves) for run in runs)
    points = int(np.clip(_POINTS_IN_A_PAGE // max(lines, 1), *_POINTS_IN_A_LINE))
    x = Axis.of_steps(max((run.last("env_steps") for run in runs if run.curves), default=0))
    tasks = list(dict.fromkeys(str(name) for run in runs if (name := flatten(run.config).get("task.name"))))
    return _template().render(
        tasks=tasks,
        runs=runs,
        groups=groups,
        sections={
            section: [draw(panel, groups, x, section.logarithmic, points) for panel in panels]
            for section, panels in arranged.items()
        },
        differences=differences([group.first.config for group in groups]),
        banded=any(len(group.runs) > 1 for group in groups),
        guessed=any(len(group.runs) > 1 and lacks_task(group.first) for group in groups),
        thinned=any(len(curve.steps) > points for run in runs for curve in run.curves.values()),
        written=time.strftime("%Y-%m-%d %H:%M %Z"),
    )


def _time_spent(run: Run) -> dict[str, float]:
    """Seconds that add up to those of its rounds. Empty if none was timed."""
    if not run.curves or not (whole := run.in_each_round("time/iteration")).sum() > 0:
        return {}
    collect, learn = (np.minimum(run.in_each_round(key), whole) for key in ("time/collect", "time/learn"))
    both = np.maximum(collect + learn - whole, 0)  # with `fleet.overlap`
    parts = {"collecting": collect - both, "both at once": both, "learning": learn - both}
    parts["the rest"] = np.maximum(whole - collect - learn, 0)
    return {name: float(seconds.sum()) for name, seconds in parts.items()}


def _format_duration(seconds: float) -> str:
    if math.isnan(seconds):
        return "none"
    size, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{format_number(seconds / size, digits=3)} {unit}"


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": format_number, "duration": _format_duration, "setting": format_value}
    return environment.get_template("page.html.jinja", globals={"GRID": GRID, "time_spent": _time_spent})
