"""From episodes to the figures of `eval.json`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mjfleet.evaluation.intervals import Estimate, bootstrap, wilson
from mjfleet.evaluation.matrix import Matrix

FORMAT = 1


class Results:
    """`table` has a column for each fact about an episode, and the matrix's rows."""

    def __init__(self, matrix: Matrix, table: dict[str, np.ndarray]) -> None:
        self.matrix, self.table = matrix, table
        columns = [table.get(name, table.get(f"metrics/{name}")) for name in matrix.measures]
        self._shape = (len(matrix.subjects), len(matrix.backends), len(matrix.variants), len(matrix.points))
        self._values = np.array(columns, dtype=float).reshape(len(columns), len(matrix.cells), -1)
        self._cells = np.arange(len(matrix.cells)).reshape(self._shape)
        causes = [name for name in table if name.startswith("termination/")]
        first_cause = np.argmax([table[name] for name in causes], axis=0)  # a time-out comes last
        self.causes = np.array([name.removeprefix("termination/") for name in causes])[first_cause]
        self.summary = self._summarize()

    def place(self, cell_number: int) -> dict[str, Any]:
        """Where a cell is, in words."""
        matrix, cell = self.matrix, self.matrix.cells[cell_number]
        return {
            "checkpoint": matrix.subjects[cell.subject].label,
            "backend": cell.backend,
            "variant": matrix.task.scene.label(cell.variant),
            "held_out": matrix.held_out(cell.variant),
            "point": dict(zip(matrix.cfg.sweep, cell.point, strict=True)),
        }

    def estimates(self, cells: np.ndarray) -> dict[str, Estimate]:
        """Over some cells. They share their seeds, so a seed's mean over them is one sample."""
        samples, confidence = self._values[:, cells.ravel()].mean(axis=1), self.matrix.cfg.confidence
        success = wilson(float(samples[0].mean()), samples.shape[1], confidence)
        return dict(zip(self.matrix.measures, [success, *bootstrap(samples[1:], confidence)], strict=True))

    def difference(self, cells: np.ndarray, baseline: np.ndarray) -> dict[str, Estimate]:
        """Paired, seed by seed."""
        samples = (self._values[:, cells.ravel()] - self._values[:, baseline.ravel()]).mean(axis=1)
        return dict(zip(self.matrix.measures, bootstrap(samples, self.matrix.cfg.confidence), strict=True))

    def worst_rows(self) -> list[int]:
        """Failures first, then by return."""
        return np.lexsort([self.table["return"], self.table["success"]]).tolist()

    def episode(self, row: int) -> dict[str, Any]:
        """A row of `episodes.csv`."""
        cell, number = divmod(row, self.matrix.cfg.episodes)
        place = self.place(cell)
        facts = {name: column[row].item() for name, column in self.table.items()}
        if terrain := self.matrix.task.cfg.scene.rough:
            facts["terrain/patch"] = terrain.column_names[facts["terrain/column"]]
        return {
            "row": row,
            **{name: place[name] for name in ("checkpoint", "backend", "variant", "held_out")},
            **{f"sweep/{name}": value for name, value in place["point"].items()},
            "episode": number,
            **{name: facts[name] for name in ("success", "return", "length")},
            "termination": str(self.causes[row]),
            **{name: facts[name] for name in ("terrain/patch", "terrain/level") if name in facts},
            # A term that is off has drawn nothing.
            **{k: None if np.isnan(v) else v for k, v in facts.items() if k.startswith(("metrics/", "param/"))},
            **{name: facts[name] for name in self.matrix.task.probe.adaptations.columns},
        }

    def _summarize(self) -> dict[str, Any]:
        matrix, cfg, grid = self.matrix, self.matrix.cfg, self._cells
        labels, backends = [subject.label for subject in matrix.subjects], list(matrix.backends)
        cells = [{**self.place(number), **self._figures(np.array([number]))} for number in range(grid.size)]
        failures = [
            {**self.place(number), "measure": name, "value": value, "min": bounds.min, "max": bounds.max}
            for number, cell in enumerate(cells)
            for name, bounds in cfg.thresholds.items()
            for value in [cell["measures"][name]["mean"]]
            if not (bounds.min is None or value >= bounds.min) or not (bounds.max is None or value <= bounds.max)
        ]
        gaps = []
        if {"pool", "warp"} <= set(backends):
            warp, pool = grid[:, backends.index("warp")], grid[:, backends.index("pool")]
            gaps = [{"checkpoint": label, **self._paired(warp[i], pool[i])} for i, label in enumerate(labels)]
        return {
            "format": FORMAT,
            "task": matrix.task.cfg.name,
            "seed": matrix.task.seed,
            "episodes_per_cell": cfg.episodes,
            "confidence": cfg.confidence,
            "passed": not failures if cfg.thresholds else None,
            "failures": failures,
            "checkpoints": [
                {
                    "checkpoint": subject.label,
                    "iteration": subject.checkpoint.iteration,
                    "training_ranges": subject.checkpoint.driver["in_force"]["ranges"],
                    **self._figures(grid[i]),
                }
                for i, subject in enumerate(matrix.subjects)
            ],
            "comparisons": [
                {"checkpoint": labels[i], "baseline": labels[0], **self._paired(grid[i], grid[0])}
                for i in range(1, len(labels))
            ],
            "backend_gap": gaps,
            "cells": cells,
            "worst": [self.episode(row) for row in self.worst_rows()[: cfg.worst]],
        }

    def _figures(self, cells: np.ndarray) -> dict[str, Any]:
        causes = self.causes.reshape(len(self.matrix.cells), -1)[cells.ravel()]
        return {"measures": self.estimates(cells), "terminations": dict(Counter(causes.ravel().tolist()))}

    def _paired(self, cells: np.ndarray, baseline: np.ndarray) -> dict[str, Any]:
        pairs = zip(cells.reshape(-1, 1), baseline.reshape(-1, 1), strict=True)
        each = [{**self.place(ours[0]), "difference": self.difference(ours, theirs)} for ours, theirs in pairs]
        return {"difference": self.difference(cells, baseline), "cells": each}

    def select(self, subject: int, backend: int, variants: Any = slice(None), points: Any = slice(None)) -> np.ndarray:
        return self._cells[subject, backend][variants][..., points]


def format_estimate(estimate: Estimate, measure: str, signed: bool = False) -> str:
    style = "+" * signed + (".1%" if measure == "success" else ".0f" if measure == "length" else ".3g")
    return f"{estimate['mean']:{style}} [{estimate['low']:{style}}, {estimate['high']:{style}}]"


def describe_place(place: dict[str, Any], parts: Sequence[str] = ("checkpoint", "backend", "variant")) -> str:
    pins = [f"{name} {value:g}" for name, value in place.get("point", {}).items()]
    return ", ".join([*(place[part] for part in parts if place[part]), *pins])
