"""The browser's plot of one world's reward terms."""

from collections.abc import Sequence

import numpy as np
import viser

_COLORS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#555555", "#bcbd22", "#17becf")


class RewardPlot:
    """A line for each term. A click on its name hides it, and the others then fill the plot."""

    def __init__(self, gui: viser.GuiApi, names: Sequence[str], dt: float) -> None:
        self._dt = dt
        lines = [
            viser.uplot.Series(label=name, stroke=_COLORS[n % len(_COLORS)], width=1.5, dash=_dashes(n))
            for n, name in enumerate(names)
        ]
        with gui.add_folder("Reward terms, per second"):
            self._plot = gui.add_uplot(
                self._columns(np.zeros((0, len(names)))),
                (viser.uplot.Series(label="s"), *lines),
                scales={"x": viser.uplot.Scale(time=False)},
                legend=viser.uplot.Legend(show=True, live=False),
                aspect=1.5,
            )

    def update(self, terms: np.ndarray) -> None:
        """(steps, terms), up to now, which is time 0."""
        self._plot.data = self._columns(terms)

    def _columns(self, terms: np.ndarray) -> tuple[np.ndarray, ...]:
        return np.arange(1 - len(terms), 1) * self._dt, *np.ascontiguousarray(terms.T, dtype=float)


def _dashes(line: int) -> tuple[float, ...]:
    """They tell apart the lines that share a colour."""
    turn = line // len(_COLORS)
    return (6.0 / turn, 3.0) if turn else ()
