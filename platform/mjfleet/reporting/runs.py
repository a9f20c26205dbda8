"""Finds runs, at paths or URLs, and reads what they have written so far."""

import json
import math
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import yaml
from fsspec.implementations.local import LocalFileSystem

from mjfleet.errors import ConfigError, require
from mjfleet.reporting.curves import Curve
from mjfleet.storage.folder import fetch, is_url, open_url

_DEPTH = 3  # of folders above a run, as in runs/sweep/DATE/0
_LOGGED_UNLESS_ZERO = ("diverged/",)
_DECODING = {"encoding": "utf-8-sig", "errors": "replace"}
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # ten times as fast, where PyYAML has it


@dataclass
class Run:
    location: str
    config_text: str = ""
    config: dict[str, Any] | None = None
    status: str | None = None
    """None while it runs, and after it was killed."""
    curves: dict[str, Curve] = field(default_factory=dict)
    """By logged key."""
    faults: list[str] = field(default_factory=list)
    """What could not be read."""

    @property
    def seed(self) -> Any:
        return (self.config or {}).get("seed")

    def curve(self, key: str) -> Curve | None:
        """None if the run says nothing of the key."""
        if key.startswith(_LOGGED_UNLESS_ZERO) and self.curves:
            return Curve(self.curves["env_steps"].steps, self.in_each_round(key))
        return self.curves.get(key)

    def in_each_round(self, key: str) -> np.ndarray:
        """Its values, with 0 for a round that has none."""
        steps = self.curves["env_steps"].steps
        values = np.zeros(len(steps))
        if logged := self.curves.get(key):
            values[np.searchsorted(steps, logged.steps)] = np.nan_to_num(logged.values)
        return values

    def last(self, key: str) -> float:
        return float(self.curves[key].values[-1]) if key in self.curves else math.nan


def read_runs(locations: Sequence[str]) -> list[Run]:
    """Each location is a run, or a folder with runs under it, as a sweep is. A run counts once."""
    runs: dict[str, Run] = {}
    for location in locations:
        try:
            runs |= {run.location: run for run in _runs_at(location)}
        except ConfigError:
            raise
        except Exception as error:  # each store's library has its own kinds
            raise ConfigError(f"cannot read {location}: {error}") from error
    return list(runs.values())


def is_evaluation(names: Sequence[str]) -> bool:
    """Whether a folder with these entries holds one, finished or not."""
    return "metrics.jsonl" not in names and ("eval.json" in names or "policies" in names)


def parse_row(line: str) -> dict[str, Any] | None:
    """A line of `metrics.jsonl`, or None if it is not a whole one."""
    try:
        row = json.loads(line)
        return row if 0 <= row["env_steps"] < math.inf else None
    except (ValueError, TypeError, KeyError):
        return None


def short_names(runs: Sequence[Run]) -> list[str]:
    """The ends of their locations, just long enough to differ. A sweep's job keeps the sweep's name."""
    parts = [run.location.split("/") for run in runs]
    lengths = [2 if path[-1].isdigit() else 1 for path in parts]
    for _ in range(max(map(len, parts))):
        names = ["/".join(path[-length:]) for path, length in zip(parts, lengths, strict=True)]
        counts = Counter(names)
        lengths = [length + (counts[name] > 1) for name, length in zip(names, lengths, strict=True)]
    return names


def _runs_at(location: str) -> list[Run]:
    require(location, "a run's location is empty")
    if is_url(location):
        filesystem, root = open_url(location)
        filesystem.invalidate_cache()
        shown = location.rstrip("/")
    else:
        filesystem, root = LocalFileSystem(), str(fetch(location).resolve())
        shown = root
    require(filesystem.exists(root), f"there is nothing at {location}. Give the folder of a run or of a sweep.")
    require(filesystem.isdir(root), f"{location} is a file. Give the folder of a run or of a sweep.")
    require(
        not is_evaluation(list(_entries(filesystem, root))),
        f"{location} holds an evaluation, which has its own report.html. Give the folder of a training run.",
    )
    runs = [
        _read(shown + folder.removeprefix(root), filesystem, folder)
        for folder in _run_folders(filesystem, root, _DEPTH)
    ]
    require(runs, f"{location} holds no run: there is no metrics.jsonl in it, or in the folders under it")
    return runs


def _entries(filesystem: Any, folder: str) -> list[str]:
    """In natural order, so that job 10 follows job 9."""
    names = [path.rstrip("/").rpartition("/")[2] for path in filesystem.ls(folder, detail=False)]
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def _run_folders(filesystem: Any, folder: str, depth: int) -> Iterator[str]:
    names = _entries(filesystem, folder)
    if is_evaluation(names):
        return
    # Further down, a lone config.yaml is more likely a user's own than that of a run which is starting.
    if "metrics.jsonl" in names or ("config.yaml" in names and (depth == _DEPTH or "checkpoints" in names)):
        yield folder
        return
    for name in names if depth else ():
        if not name.startswith(".") and filesystem.isdir(f"{folder}/{name}"):
            yield from _run_folders(filesystem, f"{folder}/{name}", depth - 1)


def _read(location: str, filesystem: Any, folder: str) -> Run:
    def text(name: str) -> str:
        try:
            return filesystem.cat_file(f"{folder}/{name}").decode(**_DECODING)
        except FileNotFoundError:
            return ""

    run = Run(location, text("config.yaml"))
    if summary := text("summary.json"):  # before the metrics, which are whole once there is one
        try:
            run.status = str(json.loads(summary)["status"])
        except (ValueError, TypeError, KeyError):
            run.faults.append("summary.json is damaged")
    try:
        run.config = dict(yaml.load(run.config_text, _LOADER))
    except (yaml.YAMLError, ValueError, TypeError):
        run.faults.append("config.yaml is missing or damaged")
    with suppress(FileNotFoundError), filesystem.open(f"{folder}/metrics.jsonl", "r", **_DECODING) as lines:
        run.curves, damaged = _read_curves(lines)
        if damaged:
            run.faults.append(f"damaged lines of metrics.jsonl are left out: {damaged}")
    return run


def _read_curves(lines: Iterable[str]) -> tuple[dict[str, Curve], int]:
    """With the number of damaged lines. Rows are not kept, since a long run's would take gigabytes."""
    columns: dict[str, array[float]] = defaultdict(lambda: array("d"))  # steps and values, in turn
    damaged, reached = 0, -1
    for line in lines:
        if (row := parse_row(line)) is None:
            damaged += line.endswith("\n") and not line.isspace()  # without its end, it is still being written
            continue
        step = row["env_steps"]
        for column in columns.values() if step <= reached else ():  # steps that were run again
            while column and column[-2] >= step:
                del column[-2:]
        reached = step
        for key, value in row.items():
            columns[key].extend((step, value if isinstance(value, (int, float)) else math.nan))
    pairs = {key: np.frombuffer(column).reshape(-1, 2).T for key, column in columns.items() if column}
    curves = {key: Curve(steps, np.where(np.isinf(values), np.nan, values)) for key, (steps, values) in pairs.items()}
    return curves, damaged
