"""The report's figures."""

import io
from collections.abc import Iterator
from itertools import product
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from mjfleet.evaluation.intervals import Estimate
from mjfleet.evaluation.report.sections import STYLE
from mjfleet.evaluation.results import Results

_MAX_BARS = 40  # variants; of more, the weakest are drawn
_MAX_CLIPS = 10  # likewise


def charts(results: Results) -> list[tuple[str, str, bytes]]:
    """Each figure's title, caption and SVG."""
    drawn = []
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        for title, caption, figure in _Charts(results).figures():
            figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
            drawn.append((title, caption, svg.getvalue()))
    return drawn


class _Charts:
    def __init__(self, results: Results) -> None:
        self.results, self.matrix = results, results.matrix
        self.measures = [name for name in self.matrix.measures if name != "length"][:4]
        self.series = {
            (i, j): f"{subject.label}, {backend}" if len(self.matrix.backends) > 1 else subject.label
            for (i, subject), (j, backend) in product(enumerate(self.matrix.subjects), enumerate(self.matrix.backends))
        }

    def figures(self) -> Iterator[tuple[str, str, Figure]]:
        sweep = list(self.matrix.cfg.sweep)
        if self.matrix.task.scene.axes:
            yield "By variant", "Weakest first. Hatched variants were held out of training.", self._bars()
        if failing := [entry for entry in self.results.summary["clips"] if entry["failures_at_s"]]:
            yield "Where the failures are", "The share of episodes that get so far into a clip.", self._reach(failing)
        for axis, name in enumerate(sweep):
            others = f", averaged over {sweep[1 - axis]}" if len(sweep) > 1 else ""
            yield f"Robustness to {name}", f"Grey marks the training range{others}.", self._curves(axis)
        if len(sweep) == 2:
            yield f"Success by {' and '.join(sweep)}", "The box marks the training range.", self._heat_maps()

    def _panels(self, count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
        rows = -(-count // columns)
        figure = Figure(figsize=(9.5, rows * height + 0.4), layout="constrained")
        return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]

    def _legend(self, figure: Figure) -> None:
        patches = [Patch(color=f"C{number}") for number in range(len(self.series))]
        figure.legend(patches, self.series.values(), loc="outside upper left", ncols=4, frameon=False)

    def _bars(self) -> Figure:
        variants = self.matrix.variants
        table = [
            [self.results.estimates(self.results.select(*key, v)) for v in range(len(variants))] for key in self.series
        ]
        shown = np.argsort([item["success"]["mean"] for item in table[0]], kind="stable")[:_MAX_BARS]
        figure, panels = self._panels(2, 2, 0.9 + len(shown) * (0.12 + 0.14 * len(table)))
        thickness = 0.8 / len(table)
        for panel, measure in zip(panels, ("success", "return"), strict=True):
            for number, row in enumerate(table):
                mean, low, high = _columns([row[v][measure] for v in shown])
                hatches = ["///" * self.matrix.held_out(variants[v]) for v in shown]
                places = np.arange(len(shown)) + (number + 0.5) * thickness - 0.4
                errors = np.abs([mean - low, high - mean])
                panel.barh(places, mean, thickness, xerr=errors, color=f"C{number}", hatch=hatches, edgecolor="white")
            panel.set_yticks(range(len(shown)), [self.matrix.task.scene.label(variants[v]) for v in shown])
            panel.set(xlabel=measure, ylim=(len(shown) - 0.5, -0.5))
        panels[0].set_xlim(0, 1)
        self._legend(figure)
        return figure

    def _reach(self, failing: list[dict[str, Any]]) -> Figure:
        weakest = sorted(failing, key=lambda entry: entry["measures"]["success"]["mean"])[:_MAX_CLIPS]
        figure, (panel,) = self._panels(1, 1, 3.0)
        for entry in weakest:
            times = entry["failures_at_s"]
            left = 1 - np.arange(len(times) + 1) / entry["episodes"]
            panel.step([0, *times, entry["duration_s"]], [*left, left[-1]], where="post")
        labels = [entry["clip"] + f", {entry['checkpoint']}" * (len(self.matrix.subjects) > 1) for entry in weakest]
        figure.legend(panel.lines, labels, loc="outside upper left", ncols=4, frameon=False)
        panel.set(xlabel="time in the clip, s", ylim=(-0.03, 1.03))
        return figure

    def _curves(self, axis: int) -> Figure:
        name, values = list(self.matrix.cfg.sweep.items())[axis]
        values, pinned = tuple(sorted(values)), np.array(self.matrix.points)[:, axis]
        figure, panels = self._panels(len(self.measures), len(self.measures), 2.6)
        for number, key in enumerate(self.series):
            table = [self.results.estimates(self.results.select(*key, points=pinned == value)) for value in values]
            for panel, measure in zip(panels, self.measures, strict=True):
                mean, low, high = _columns([item[measure] for item in table])
                panel.plot(values, mean, "o-", color=f"C{number}", markersize=3)
                panel.fill_between(values, low, high, color=f"C{number}", alpha=0.18, linewidth=0)
                panel.set(xlabel=name, title=measure)
        for panel, trained in product(panels, {self._trained(i, name) for i in range(len(self.matrix.subjects))}):
            if trained:
                panel.axvspan(*trained, facecolor="0.9", edgecolor="0.75", zorder=0)
        panels[0].set_ylim(-0.03, 1.03)
        self._legend(figure)
        return figure

    def _heat_maps(self) -> Figure:
        (y_name, ys), (x_name, xs) = ((name, sorted(values)) for name, values in self.matrix.cfg.sweep.items())
        figure, panels = self._panels(len(self.series), min(2, len(self.series)), 1.2 + 0.45 * len(ys))
        for panel, (key, label) in zip(panels, self.series.items(), strict=True):
            cells = [self.results.select(*key, points=self.matrix.points.index(point)) for point in product(ys, xs)]
            rates = np.reshape([self.results.estimates(item)["success"]["mean"] for item in cells], (len(ys), len(xs)))
            panel.imshow(rates, vmin=0, vmax=1, cmap="viridis", origin="lower", aspect="auto")
            for (row, column), rate in np.ndenumerate(rates):
                panel.text(column, row, f"{rate:.0%}", ha="center", va="center", color="k" if rate > 0.6 else "w")
            panel.set_xticks(range(len(xs)), [f"{x:g}" for x in xs])
            panel.set_yticks(range(len(ys)), [f"{y:g}" for y in ys])
            panel.set(xlabel=x_name, ylabel=y_name, title=label)
            if (x_range := self._trained(key[0], x_name)) and (y_range := self._trained(key[0], y_name)):
                (left, right), (low, high) = (
                    np.interp(x_range, xs, range(len(xs))),
                    np.interp(y_range, ys, range(len(ys))),
                )
                size = right - left + 0.6, high - low + 0.6  # grown, so that it clears the numbers
                panel.add_patch(Rectangle((left - 0.3, low - 0.3), *size, fill=False, color="crimson", linewidth=1.5))
        return figure

    def _trained(self, subject: int, name: str) -> tuple[float, float] | None:
        return self.matrix.subjects[subject].training_ranges.get(name)


def _columns(estimates: list[Estimate]) -> np.ndarray:
    return np.array([[item["mean"], item["low"], item["high"]] for item in estimates]).T
