"""Turns a panel's curves into SVG paths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mjfleet.reporting.axes import GRID, Axis
from mjfleet.reporting.curves import Band, Curve
from mjfleet.reporting.groups import Group, color
from mjfleet.reporting.sections import Panel

_DOTTED_UP_TO = 25  # points of a line


@dataclass
class Line:
    """One key of one group of runs."""

    key: str
    group: int
    label: str
    color: str
    last: float
    path: str
    dots: str
    band: str = ""
    alone: list[tuple[str, str]] = field(default_factory=list)
    """The path and the dots of single runs, where the band has ended."""


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    lines: list[Line]
    not_finite: int
    """The number of logged values that cannot be drawn."""


def draw(panel: Panel, groups: Sequence[Group], x: Axis, logarithmic: bool, points: int) -> Chart:
    """A line gets about `points` points at most."""
    logged = [
        (key, group, curves)
        for group in groups
        for key in panel.keys
        if (curves := [curve for run in group.runs.values() if (curve := run.curve(key))])
    ]
    values = np.concatenate([curve.values for _, _, curves in logged for curve in curves])
    y = Axis.of_values(values, logarithmic)
    pen, lines = _Pen(x, y, points), []
    for key, group, curves in logged:
        band, label = Band.of(curves) if len(curves) > 1 else None, panel.keys[key]
        curve = band.mean if band else curves[0]
        shade = color(list(panel.keys).index(key)) if label else group.color
        line = Line(key, group.number, label, shade, curve.last(), *pen.line(curve))
        if band:
            line.band, line.alone = pen.area(band.low, band.high), [pen.line(own) for own in band.alone]
        lines.append(line)
    return Chart(panel.title, x, y, lines, int(np.isnan(values).sum()))


@dataclass(frozen=True)
class _Pen:
    x: Axis
    y: Axis
    points: int

    def line(self, curve: Curve) -> tuple[str, str]:
        """Its path, and one of dots for the points that a line alone would not show well."""
        pieces = [self._points(piece) for piece in _unbroken(curve.thinned(self.points))]
        few = sum(map(len, pieces)) <= _DOTTED_UP_TO
        dots = [point for piece in pieces if few or len(piece) == 1 for point in piece]
        return "".join(f"M{' '.join(piece)}" for piece in pieces), "".join(f"M{point}h0" for point in dots)

    def area(self, low: Curve, high: Curve) -> str:
        """Both have the same gaps. They are thinned to the same steps, so that each keeps its spikes."""
        steps = np.union1d(*(edge.thinned(self.points // 2).steps for edge in (low, high)))
        kept = np.searchsorted(low.steps, steps)
        lower, upper = (_unbroken(Curve(steps, edge.values[kept])) for edge in (low, high))
        outlines = (self._points(there) + self._points(back)[::-1] for there, back in zip(lower, upper, strict=True))
        return "".join(f"M{' '.join(outline)}Z" for outline in outlines)

    def _points(self, curve: Curve) -> list[str]:
        across, down = self.x.place(curve.steps).tolist(), (GRID - self.y.place(curve.values)).tolist()
        return [f"{x},{y}" for x, y in zip(across, down, strict=True)]


def _unbroken(curve: Curve) -> Iterator[Curve]:
    """The stretches between its gaps."""
    edges = np.flatnonzero(np.diff(~np.isnan(curve.values), prepend=False, append=False))
    for start, end in edges.reshape(-1, 2):
        yield Curve(curve.steps[start:end], curve.values[start:end])
