"""Cuts logs into the short stretches that are replayed side by side."""

import math
from dataclasses import dataclass

import numpy as np

from mjfleet.errors import require
from mjfleet.search.identification.logs import Log
from mjfleet.search.identification.states import StateSpace

_GAP = 6.0  # usual periods between two rows, from which no window spans them
_FEWEST_ROWS, _FEWEST_WINDOWS = 4, 5
_SLOPE_S = 0.025  # to each side of a start, over which its velocity is first estimated
_ON_GRID = 1e-3  # of a physics step


@dataclass
class Schedule:
    """Each control holds from its time to the next one's. Times are physics steps from the window's start."""

    times: np.ndarray
    controls: np.ndarray

    def averaged(self, steps: int, delay: float) -> np.ndarray:
        """(steps, nu): the mean over each physics step, which changes smoothly with the delay."""
        edges = np.arange(steps + 1) - delay
        times = np.concatenate(
            [[min(edges[0], self.times[0]) - 1], self.times[1:], [max(edges[-1], self.times[-1]) + 1]]
        )
        sums = np.vstack([0 * self.controls[:1], np.cumsum(self.controls * np.diff(times)[:, None], axis=0)])
        return np.diff([np.interp(edges, times, column) for column in sums.T], axis=1).T


@dataclass
class Window:
    log: Log
    rows: slice
    steps: np.ndarray
    """Of its rows, and of the next if there is one, in physics steps from the first."""
    start: np.ndarray
    """A first guess of the state there."""
    held: Schedule
    bridged: Schedule
    """With controls on straight lines where rows seem to be lost."""


def cut(logs: list[Log], space: StateSpace, window_s: float, timestep: float, lead_s: float) -> list[Window]:
    """No two windows share a row. Each has the controls of `lead_s` before it."""
    windows = []
    for log in logs:
        period = float(np.median(np.diff(log.times)))
        held, bridged = _held(log), _bridged(log, period)
        for stretch in np.split(np.arange(len(log.times)), np.flatnonzero(np.diff(log.times) > _GAP * period) + 1):
            # Under a latency, the first rows follow controls that were never logged.
            usable = stretch[log.times[stretch] >= log.times[stretch[0]] + lead_s]
            count = min(round(len(usable) * period / window_s), len(usable) // (2 * _FEWEST_ROWS))
            for rows in np.array_split(usable, max(1, count)):
                posed = np.flatnonzero(np.isfinite(log.states[rows, : space.nq]).all(axis=1))
                if len(posed) >= _FEWEST_ROWS:
                    span = slice(rows[posed[0]], rows[-1] + 1)
                    onward = slice(span.start, min(span.stop + 1, stretch[-1] + 1))
                    first, last = log.times[onward][[0, -1]]
                    schedules = [_around(*item, first, last, lead_s, timestep) for item in (held, bridged)]
                    steps = _in_steps(log.times[onward] - first, timestep)
                    windows.append(Window(log, span, steps, _first_guess(log, stretch, span.start, space), *schedules))
    require(
        len(windows) >= _FEWEST_WINDOWS,
        f"log: a fit needs {_FEWEST_WINDOWS} windows of {window_s:g} s, and the rows with all positions give "
        f"{len(windows)}. Record for longer, or lower identify.window_s.",
    )
    return windows


def noise_of(logs: list[Log], space: StateSpace) -> np.ndarray:
    """(channels,) deviations from third differences, in which smooth motion cancels. NaN for what is not measured."""
    third = np.vstack([np.diff(space.minus(log.states[1:], log.states[:-1]), n=2, axis=0) for log in logs])
    sizes = [np.abs(column[np.isfinite(column)]) for column in third.T]
    return np.array([1.4826 * np.median(column) / math.sqrt(20) if len(column) else np.nan for column in sizes])


def _held(log: Log) -> tuple[np.ndarray, np.ndarray]:
    """An empty cell keeps the control before it."""
    known = np.isfinite(log.controls)
    require(known.any(axis=0).all(), f"log: {log.name} has a control without any value")
    latest = np.maximum.accumulate(np.where(known, np.arange(len(known))[:, None], known.argmax(axis=0)), axis=0)
    return log.times, np.take_along_axis(log.controls, latest, axis=0)


def _bridged(log: Log, period: float) -> tuple[np.ndarray, np.ndarray]:
    parts = np.clip(np.round(np.diff(log.times) / period), 1, _GAP).astype(int)
    inner = [np.linspace(log.times[row], log.times[row + 1], parts[row] + 1)[1:-1] for row in np.flatnonzero(parts > 1)]
    times = np.sort(np.concatenate([log.times, *inner]))
    columns = [np.interp(times, log.times[np.isfinite(x)], x[np.isfinite(x)]) for x in log.controls.T]
    return times, np.reshape(columns, (-1, len(times))).T


def _around(
    times: np.ndarray, controls: np.ndarray, first: float, last: float, lead_s: float, timestep: float
) -> Schedule:
    start, stop = np.searchsorted(times, [first - lead_s, last + timestep])
    kept = slice(max(0, start - 1), stop)
    return Schedule(_in_steps(times[kept] - first, timestep), controls[kept])


def _in_steps(seconds: np.ndarray, timestep: float) -> np.ndarray:
    steps = seconds / timestep
    return np.where(np.abs(steps - steps.round()) < _ON_GRID, steps.round(), steps)


def _first_guess(log: Log, stretch: np.ndarray, row: int, space: StateSpace) -> np.ndarray:
    """Velocities that were not measured come from a parabola through the nearest positions."""
    rows = stretch[np.isfinite(log.states[stretch, : space.nq]).all(axis=1)]
    offsets = log.times[rows] - log.times[row]
    nearest = np.argsort(np.abs(offsets), kind="stable")[: max(5, int((np.abs(offsets) <= _SLOPE_S).sum()))]
    moves = space.minus(log.states[rows[nearest]], log.states[row])[:, : space.nv]
    guess = np.zeros(len(space.columns))
    guess[space.nq :][: space.nv] = np.polyfit(offsets[nearest], moves, 2)[1]
    return np.where(np.isfinite(log.states[row]), log.states[row], guess)
