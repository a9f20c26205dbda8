"""From episodes to the figures of `eval.json`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mjfleet.evaluation.clips import by_clip
from mjfleet.evaluation.configurations import compare_configurations
from mjfleet.evaluation.intervals import Estimate, bounded_interval, mean_interval, success_interval
from mjfleet.evaluation.matrix import Matrix
from mjfleet.evaluation.training_ranges import outside_training

FORMAT = 1


class Results:
    """`table` has a column for each fact about an episode, and the matrix's rows."""

    def __init__(self, matrix: Matrix, table: dict[str, np.ndarray]) -> None:
        self.matrix, self.table = matrix, table
        columns = {name: table.get(name, table.get(f"metrics/{name}")) for name in matrix.measures}
        self._rows = np.arange(len(table["return"])).reshape(len(matrix.cells), -1)
        self._values = {name: np.array(column, dtype=float)[self._rows] for name, column in columns.items()}
        self._limits = {"success": 1.0, "length": float(matrix.task.probe.max_episode_steps)}
        shape = (len(matrix.subjects), len(matrix.backends), len(matrix.variants), len(matrix.points))
        self._cells = np.arange(len(matrix.cells)).reshape(shape)
        self._reasons = outside_training(matrix, table)
        self._outside = np.array([bool(reasons) for reasons in self._reasons])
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
        """Over some cells."""
        values = {name: column[cells.ravel()] for name, column in self._values.items()}
        success = success_interval(values.pop("success"), self.matrix.cfg.confidence).estimate()
        return {"success": success} | {name: self._estimate(name, item, lowest=0) for name, item in values.items()}

    def difference(self, cells: np.ndarray, baseline: np.ndarray) -> dict[str, Estimate]:
        """Paired, seed by seed."""
        gaps = {name: column[cells.ravel()] - column[baseline.ravel()] for name, column in self._values.items()}
        return {name: self._estimate(name, item, lowest=-1) for name, item in gaps.items()}

    def _estimate(self, measure: str, values: np.ndarray, lowest: float) -> Estimate:
        """`values` are (cells, seeds). The cells share their seeds, so a seed's mean over them is one sample."""
        if limit := self._limits.get(measure):
            return bounded_interval(values / limit, self.matrix.cfg.confidence, lowest).estimate(limit)
        return mean_interval(values.mean(axis=0), self.matrix.cfg.confidence).estimate()

    def worst_rows(self) -> list[int]:
        """Failures inside the training ranges, then those outside, then the rest. Each kind goes by return."""
        expected_failure = self._outside & ~self.table["success"]
        return np.lexsort([self.table["return"], expected_failure, self.table["success"]]).tolist()

    def episode(self, row: int) -> dict[str, Any]:
        """A row of `episodes.csv`."""
        cell, number = divmod(row, self.matrix.cfg.episodes)
        place = self.place(cell)
        facts = {name: column[row].item() for name, column in self.table.items()}
        if terrain := self.matrix.task.cfg.scene.rough:
            facts["terrain/patch"] = terrain.column_names[facts["terrain/column"]]
        if (motion := self.matrix.task.motion) and "motion/clip" in facts:
            facts["motion/clip"] = motion.clips[facts["motion/clip"]].name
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
            "inside_training": not self._reasons[row],
            "outside_by": ", ".join(self._reasons[row]),
        }

    def _summarize(self) -> dict[str, Any]:
        matrix, cfg, grid = self.matrix, self.matrix.cfg, self._cells
        labels, backends = [subject.label for subject in matrix.subjects], list(matrix.backends)
        cells = [{**self.place(number), **self._figures(np.array([number]))} for number in range(grid.size)]
        failures = [
            {**self.place(number), "measure": name, "value": value, "min": bounds.min, "max": bounds.max}
            | {"training": side_of_training(cell)}
            for number, cell in enumerate(cells)
            for name, bounds in cfg.thresholds.items()
            for value in [cell["measures"][name]["mean"]]
            if not (bounds.min is None or value >= bounds.min) or not (bounds.max is None or value <= bounds.max)
        ]
        gaps = []
        if {"pool", "warp"} <= set(backends):
            warp, pool = grid[:, backends.index("warp")], grid[:, backends.index("pool")]
            gaps = [{"checkpoint": label, **self._paired(warp[i], pool[i])} for i, label in enumerate(labels)]
        scores = {name: values.reshape(len(labels), -1, cfg.episodes) for name, values in self._values.items()}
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
                    "training_ranges": subject.training_ranges,
                    **self._figures(grid[i]),
                }
                for i, subject in enumerate(matrix.subjects)
            ],
            "comparisons": [
                {"checkpoint": labels[i], "baseline": labels[0], **self._paired(grid[i], grid[0])}
                for i in range(1, len(labels))
            ],
            **compare_configurations(matrix.subjects, scores, self._limits, cfg.confidence),
            "backend_gap": gaps,
            "cells": cells,
            "clips": by_clip(matrix, self.table),
            "worst": [self.episode(row) for row in self.worst_rows()[: cfg.worst]],
        }

    def _figures(self, cells: np.ndarray) -> dict[str, Any]:
        rows = self._rows[cells.ravel()].ravel()
        inside, outside = rows[~self._outside[rows]], rows[self._outside[rows]]
        reasons = Counter(reason for row in outside for reason in self._reasons[row])
        return {
            "measures": self.estimates(cells),
            "terminations": dict(Counter(self.causes[rows].tolist())),
            "inside_training": self._counts(inside),
            "outside_training": self._counts(outside) | {"reasons": dict(reasons.most_common())},
        }

    def _counts(self, rows: np.ndarray) -> dict[str, Any]:
        return {"episodes": len(rows), "failures": int(np.sum(~self.table["success"][rows]))}

    def _paired(self, cells: np.ndarray, baseline: np.ndarray) -> dict[str, Any]:
        pairs = zip(cells.reshape(-1, 1), baseline.reshape(-1, 1), strict=True)
        each = [{**self.place(ours[0]), "difference": self.difference(ours, theirs)} for ours, theirs in pairs]
        return {"difference": self.difference(cells, baseline), "cells": each}

    def select(self, subject: int, backend: int, variants: Any = slice(None), points: Any = slice(None)) -> np.ndarray:
        return self._cells[subject, backend][variants][..., points]


def format_estimate(estimate: Estimate, measure: str, signed: bool = False) -> str:
    style = "+" * signed + (".1%" if measure == "success" else ".0f" if measure == "length" else ".3g")
    return f"{estimate['mean']:{style}} [{estimate['low']:{style}}, {estimate['high']:{style}}]"


def side_of_training(cell: dict[str, Any]) -> str:
    """Where a cell's episodes lie, against its checkpoint's training ranges."""
    if not cell["outside_training"]["episodes"]:
        return "inside"
    return "partly outside" if cell["inside_training"]["episodes"] else "outside"


def describe_place(place: dict[str, Any], parts: Sequence[str] = ("checkpoint", "backend", "variant")) -> str:
    pins = [f"{name} {value:g}" for name, value in place.get("point", {}).items()]
    return ", ".join([*(place[part] for part in parts if place[part]), *pins])
