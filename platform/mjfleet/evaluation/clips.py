"""How a tracking policy does on each clip, and where in it the failures are."""

from typing import Any

import numpy as np

from mjfleet.evaluation.intervals import mean_interval, success_interval
from mjfleet.evaluation.matrix import Matrix


def by_clip(matrix: Matrix, table: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """An entry for each checkpoint and clip, over all backends, variants and sweep points."""
    if matrix.task.motion is None or "motion/clip" not in table:
        return []
    dt, confidence, entries = matrix.task.probe.dt, matrix.cfg.confidence, []
    # An episode's number decides its clip, so that is the same in every cell.
    grid = np.arange(len(table["success"])).reshape(len(matrix.subjects), -1, matrix.cfg.episodes)
    for subject, cells in zip(matrix.subjects, grid, strict=True):
        for index, clip in enumerate(matrix.task.motion.clips):
            if not (rows := cells[:, table["motion/clip"][cells[0]] == index]).size:
                continue
            measures = {"success": success_interval(table["success"][rows].astype(float), confidence).estimate()}
            for name in matrix.measures[1:]:
                values = table.get(name, table.get(f"metrics/{name}"))[rows]  # type: ignore[index]
                measures[name] = mean_interval(values.mean(axis=0), confidence).estimate()
            failed = rows[~table["success"][rows]]
            entries.append(
                {
                    "checkpoint": subject.label,
                    "clip": clip.name,
                    "duration_s": float(clip.times[-1]),
                    "episodes": rows.size,
                    "measures": measures,
                    "failures_at_s": np.sort(table["length"][failed] * dt).round(6).tolist(),
                }
            )
    return entries


def describe_failures(entry: dict[str, Any]) -> str:
    """The second of the clip in which most of them are."""
    if not len(times := np.array(entry["failures_at_s"])):
        return "none"
    counts = np.searchsorted(times, times + 1.0) - np.arange(len(times))
    first, count = int(counts.argmax()), int(counts.max())
    return f"{count} of {len(times)} from {times[first]:.1f} to {times[first + count - 1]:.1f} s"
