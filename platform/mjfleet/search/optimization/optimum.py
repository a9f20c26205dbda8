"""The search of `mjfleet optimize`, and what it leaves."""

from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from mjfleet.errors import RunError
from mjfleet.evaluation.intervals import mean_interval
from mjfleet.evaluation.report.sections import Section
from mjfleet.evaluation.results import format_estimate
from mjfleet.learn.policy import describe_policy
from mjfleet.search.evolution import evolve
from mjfleet.search.optimization.scorer import Scorer
from mjfleet.storage.checkpoint import Checkpoint

_FINALISTS = 4  # of the last generations' best, and as many of the best ever
_CONFIDENCE = 0.95


@dataclass
class Optimum:
    units: np.ndarray
    summary: dict[str, Any]
    """The content of `optimum.json`."""


def optimize(scorer: Scorer) -> Optimum:
    """Each generation has new seeds. The winner is chosen on others again, and then measured on yet others."""
    cfg, sign, seeds = scorer.cfg, -1 if scorer.cfg.goal == "max" else 1, count()

    def costs(candidates: np.ndarray) -> np.ndarray:
        return np.nan_to_num(sign * scorer(candidates, next(seeds)), nan=1e30)

    leaders, history = [], list[dict[str, float]]()
    generations = evolve(scorer.start, cfg.spread, cfg.population, scorer.matrix.task.seed, costs)
    for number, (candidates, found) in enumerate(islice(generations, cfg.generations), start=1):
        leaders.append(candidates[found.argmin()])
        history.append({"generation": number, "best": sign * found.min(), "median": sign * float(np.median(found))})
        scorer.trials.rounds.progress(history[-1])
    best_ever = np.argsort([sign * row["best"] for row in history], kind="stable")[:_FINALISTS]
    finalists = np.unique([*leaders[-_FINALISTS:], *np.array(leaders)[best_ever]], axis=0)
    scores = sign * scorer.samples(finalists, cfg.final_episodes, "finalists").mean(axis=1)
    if np.isnan(scores).all():
        raise RunError("every finalist diverged in some episode; `mjfleet check` names the cause")
    winner = finalists[np.nanargmin(scores)]
    best, start = scorer.samples([winner, scorer.start], cfg.final_episodes, "fresh")
    if np.isnan(best).all():
        raise RunError("the winner diverged on every fresh seed; `mjfleet check` names the cause")
    samples = {"best": best, "start": start, "gain": best - start}
    sound = {name: values[np.isfinite(values)] for name, values in samples.items()}
    summary: dict[str, Any] = {"task": scorer.matrix.task.cfg.name, "measure": cfg.measure, "goal": cfg.goal}
    summary |= {name: mean_interval(x, _CONFIDENCE).estimate() if len(x) else None for name, x in sound.items()}
    counts = {"diverged": int(np.isnan(best).sum()), "episodes": scorer.trials.episodes}
    return Optimum(winner, summary | counts | {"body": scorer.describe(winner), "history": history})


def checkpoint_of(scorer: Scorer, optimum: Optimum, config: dict[str, Any]) -> Checkpoint:
    """The winner's controller, with a task that has the winner's body."""
    matrix, stored = scorer.matrix, scorer.controller.for_all_worlds(optimum.units[len(scorer.labels) :])
    in_force = matrix.adapted | {
        "ranges": matrix.ranges | {name: (min(x), max(x)) for name, x in _values(scorer, optimum).items()}
    }
    return Checkpoint(
        len(optimum.summary["history"]),
        scorer.bodies.built_into(config, optimum.units),
        matrix.task.interface,
        describe_policy(stored.on(torch.device("cpu"))),
        {"policy": stored.weights},
        {"in_force": in_force},
        [],
        motion=matrix.task.motion.stored() if matrix.task.motion else None,
    )


def _values(scorer: Scorer, optimum: Optimum) -> dict[str, list[float]]:
    return {name: values.tolist() for name, values in scorer.bodies.pins(optimum.units).items()}


def verdict(summary: dict[str, Any]) -> list[str]:
    measure = summary["measure"]
    lines = [f"On fresh seeds, the best has a {measure} of {format_estimate(summary['best'], measure)}."]
    if summary["gain"]:
        start, gain = format_estimate(summary["start"], measure), format_estimate(summary["gain"], measure, signed=True)
        lines.append(f"The start has {start}, so the difference is {gain}.")
    return lines + [f"The best diverged in {summary['diverged']} episodes, which are left out."] * bool(
        summary["diverged"]
    )


def sections(summary: dict[str, Any]) -> list[Section]:
    rows = [[label, value if isinstance(value, str) else f"{value:.5g}"] for label, value in summary["body"].items()]
    body = [Section("The best body", "Each number is a value of its term's draw.", ("parameter", "value"), rows)]
    return [
        *body * bool(rows),
        Section("Progress", "On each generation's own seeds.", figure=partial(_progress, summary)),
    ]


def _progress(summary: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(9.5, 3), layout="constrained")
    panel, history = figure.subplots(), summary["history"]
    for name in ("best", "median"):
        values = [row[name] if abs(row[name]) < 1e29 else np.nan for row in history]
        panel.plot([row["generation"] for row in history], values, label=name)
    panel.set(xlabel="generation", ylabel=summary["measure"])
    panel.legend(frameon=False)
    return figure
