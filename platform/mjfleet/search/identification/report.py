"""The page of a fit."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mjfleet.evaluation.report.sections import Section
from mjfleet.search.identification.fit import Fit
from mjfleet.search.identification.problem import Problem

_PANELS, _WINDOWS = 6, 4
_COLORS = {"before": "#d9822b", "after": "#1f77b4"}


def sections(problem: Problem, fit: Fit, summary: dict[str, Any]) -> list[Section]:
    """The first is also printed."""
    rows = []
    for term in problem.terms:
        found = summary["parameters"][term.name]
        for label, neutral, value, low, high in zip(
            term.labels, term.neutral, *map(found.get, ("value", "low", "high")), strict=True
        ):
            searched = "{:g} to {:g}".format(*term.cfg.limits)
            rows.append([label, f"{value:.5g}", f"{low:.5g} to {high:.5g}", f"{neutral:.5g}", searched])
    errors = [
        [name, *("diverged" if item[key] is None else f"{item[key]:.3g}" for key in ("before", "after", "noise"))]
        for name, item in summary["check"].items()
    ]
    note = "On windows that were left out. Each runs from its own fitted start, under the logged controls."
    return [
        Section(
            "Parameters",
            "Each is a value of its term's draw, with that term's operation.",
            ("parameter", "value", f"{summary['confidence']:.0%} interval", "in the model", "searched"),
            rows,
        ),
        Section("Measured and simulated", note, figure=partial(_traces, problem, fit, summary)),
        Section(
            "Errors",
            "Root mean squares on those windows, in m, rad and s.",
            ("channel", "before", "after", "noise"),
            errors,
        ),
    ]


def _traces(problem: Problem, fit: Fit, summary: dict[str, Any]) -> Figure:
    """Of the positions that were furthest off."""
    space, left_out = problem.space, np.flatnonzero(fit.left_out)
    windows = left_out[np.unique(np.linspace(0, len(left_out) - 1, _WINDOWS).astype(int))]
    errors = [summary["check"].get(name, {}).get("before") or 0.0 for name in space.channels[: space.nv]]
    columns = space.channel_columns[np.sort(np.argsort(errors)[::-1][:_PANELS])]
    figure = Figure(figsize=(9.5, 0.7 + 1.6 * len(columns)), layout="constrained")
    panels = figure.subplots(len(columns), len(windows), sharex="col", squeeze=False)
    for (row, place), panel in np.ndenumerate(panels):
        column, number = columns[row], windows[place]
        window = problem.windows[number]
        times = window.log.times[window.rows]
        panel.plot(
            times, problem.measured[number, : len(times), column], ".", color="#999", markersize=4, label="measured"
        )
        for name, states in (("before", fit.before), ("after", fit.after)):
            panel.plot(times, states[number, : len(times), column], color=_COLORS[name], linewidth=1.2, label=name)
        panel.set(ylabel="" if place else space.columns[column], xlabel="s" * (row == len(columns) - 1))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper left", ncols=3, frameon=False)
    return figure
