"""A fit as plain data, in words, and as randomization to train on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mjfleet.search.identification.fit import Fit
from mjfleet.search.identification.problem import Problem
from mjfleet.search.terms import term_values

_POOR = 5.0  # times the noise
_STRONG = 3.0  # times the interval
_WHOLE = 0.1  # control steps. A delay this near to a whole number is taken for it


def summarize(problem: Problem, fit: Fit) -> dict[str, Any]:
    """The content of `fit.json`."""
    widths, labels = np.zeros(len(fit.units)), np.array(problem.labels)[fit.free]
    widths[fit.free] = fit.uncertainty.half_widths
    ends = {"value": fit.units, "low": (fit.units - widths).clip(0), "high": (fit.units + widths).clip(max=1)}
    values = {key: term_values(problem.terms, units) for key, units in ends.items()}
    parameters = {
        term.name: {key: values[key][term.name].tolist() for key in ends} | {"labels": term.labels}
        for term in problem.terms
    }
    at_limit = fit.free & (np.minimum(fit.units, 1 - fit.units) < 1e-6)
    return {
        "task": problem.task.cfg.name,
        "parameters": parameters,
        "confidence": problem.cfg.confidence,
        "latency_s": {key: float(problem.latency_s(units)) for key, units in ends.items()} if fit.free[-1] else None,
        "indistinguishable": [labels[group].tolist() for group in fit.uncertainty.indistinguishable],
        "undetermined": labels[fit.uncertainty.undetermined].tolist(),
        "at_limit": np.array(problem.labels)[at_limit].tolist(),
        "converged": fit.converged,
        "windows": {
            "seconds": problem.window_s,
            "all": len(fit.left_out),
            "left_out": int(fit.left_out.sum()),
            "odd": fit.odd_windows,
        },
        "check": _check(problem, fit),
    }


def _check(problem: Problem, fit: Fit) -> dict[str, dict[str, float | None]]:
    """Root mean square errors on the windows that were left out. None where the model diverged in all of them."""
    space, measured = problem.space, problem.measured[fit.left_out]
    errors = {
        key: space.minus(states[fit.left_out], measured)
        for key, states in (("before", fit.before), ("after", fit.after))
    }

    def size(values: np.ndarray) -> float | None:
        return float(np.sqrt(np.nanmean(np.square(values)))) if np.isfinite(values).any() else None

    return {
        name: {key: size(rows[..., channel]) for key, rows in errors.items()} | {"noise": float(problem.noise[channel])}
        for channel, name in enumerate(space.channels)
        if np.isfinite(problem.noise[channel])
    }


def verdict(summary: dict[str, Any]) -> Iterator[str]:
    checks = [item for item in summary["check"].values() if item["before"] and item["after"]]
    gain = float(np.median([item["before"] / item["after"] for item in checks] or [1.0]))
    excess = float(np.median([item["after"] / max(item["noise"], 1e-5) for item in checks] or [np.inf]))
    yield (
        f"On the windows that were left out, the typical error is {1 / gain:.3g} of what it was, and {excess:.2g} "
        "times the log's noise."
    )
    if excess > _POOR:
        yield (
            "So the model still differs from the robot, and the values may make up for that, beyond their intervals. "
            "Fit further terms, and check the log's units and signs."
        )
    if not summary["converged"]:
        yield "The fit had not settled when it stopped."
    for group in summary["indistinguishable"]:
        yield f"The data cannot tell apart {', '.join(group)}. Fix all but one, or record other motions."
    if summary["undetermined"]:
        yield f"The data say next to nothing of {', '.join(summary['undetermined'])}."
    if summary["at_limit"]:
        yield f"At an end of their range, beyond which the truth may lie: {', '.join(summary['at_limit'])}."
    if latency := summary["latency_s"]:
        yield f"The controls act {1000 * latency['value']:.1f} ms late. That was fitted too."
    if odd := summary["windows"]["odd"]:
        yield f"{odd} of {summary['windows']['all']} windows fit far worse than the rest, and count for less."


def fitted_terms(problem: Problem, summary: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """For each term, the entries that take its place. Their `range` is the interval, and `strong` a wider one."""
    replacements = {}
    for term in problem.terms:
        value, low, high = (np.array(summary["parameters"][term.name][key]) for key in ("value", "low", "high"))
        ranges = np.column_stack([low, high])
        strong = (value[:, None] + _STRONG * (ranges - value[:, None])).clip(*term.cfg.limits)
        if term.cfg.parameter.whole:
            ranges, strong = _whole(ranges), _whole(strong)
        replacements[term.name] = term.narrowed(
            ranges, np.column_stack([np.minimum(strong, ranges)[:, 0], np.maximum(strong, ranges)[:, 1]])
        )
    return replacements


def latency_term(problem: Problem, summary: dict[str, Any]) -> dict[str, Any] | None:
    """For a latency that was fitted or given, and is not part of any term."""
    latency = summary["latency_s"] or dict.fromkeys(("low", "high"), problem.cfg.latency_s or 0.0)
    steps = _whole(np.array([[latency["low"], latency["high"]]]) / problem.task.probe.dt)[0]
    return {"field": "action_delay", "operation": "add", "range": steps.tolist()} if steps.any() else None


def _whole(ranges: np.ndarray) -> np.ndarray:
    return np.column_stack([np.floor(ranges[:, 0] + _WHOLE), np.ceil(ranges[:, 1] - _WHOLE)]) + 0.0
