"""Compares the configurations that checkpoints were trained with, across their training seeds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mjfleet.evaluation.run_statistics import Bootstrap, interquartile_mean, overall_mean, probability_of_improvement
from mjfleet.evaluation.subjects import Subject
from mjfleet.storage.configs import group_by_configuration

_STATISTICS = {"iqm": interquartile_mean, "mean": overall_mean}
_HIGHER_IS_BETTER = ("success", "return")  # of a length or a metric, nothing says which way is an improvement


def compare_configurations(
    subjects: Sequence[Subject], scores: Mapping[str, np.ndarray], limits: Mapping[str, float], confidence: float
) -> dict[str, list[dict[str, Any]]]:
    """Its part of `eval.json`, which is empty unless some configuration has several training seeds.

    `scores` has each measure as (subjects, cells, episodes), and `limits` the greatest value of those that have one.
    """
    groups = group_by_configuration([subject.checkpoint.config for subject in subjects])
    runs = {label: _one_of_each_seed(subjects, members) for label, members in groups.items()}
    repeated = [label for label in groups if len(runs[label]) > 1]
    if not repeated:
        return {"configurations": [], "configuration_comparisons": []}
    figures = {
        label: _Figures({name: values[runs[label]] for name, values in scores.items()}, limits, confidence)
        for label in repeated
    }
    baseline, *others = repeated
    return {
        "configurations": [
            {
                "configuration": label,
                "checkpoints": [subjects[i].label for i in runs[label]],
                "seeds": [_seed(subjects[i]) for i in runs[label]],
                "iterations": [subjects[i].checkpoint.iteration for i in runs[label]],
                "left_out": [subjects[i].label for i in members if i not in runs[label]],
                **(figures[label].estimates() if label in figures else dict.fromkeys(_STATISTICS)),
            }
            for label, members in groups.items()
        ],
        "configuration_comparisons": [
            {"configuration": label, "baseline": baseline, **figures[label].against(figures[baseline])}
            for label in others
        ],
    }


class _Figures:
    """Those of one configuration."""

    def __init__(self, scores: Mapping[str, np.ndarray], limits: Mapping[str, float], confidence: float) -> None:
        self._scores, self._confidence = scores, confidence
        self._scales = {name: limits.get(name, 1.0) for name in scores}
        self._bootstraps = {
            key: {
                name: Bootstrap(values / self._scales[name], statistic, confidence, bounded=name in limits)
                for name, values in scores.items()
            }
            for key, statistic in _STATISTICS.items()
        }

    def estimates(self) -> dict[str, Any]:
        return {
            key: {name: item.interval().estimate(self._scales[name]) for name, item in measures.items()}
            for key, measures in self._bootstraps.items()
        }

    def against(self, baseline: "_Figures") -> dict[str, Any]:
        differences = {
            f"{key}_difference": {
                name: item.less(baseline._bootstraps[key][name]).estimate(self._scales[name])
                for name, item in measures.items()
            }
            for key, measures in self._bootstraps.items()
        }
        probabilities = {
            name: probability_of_improvement(self._scores[name], baseline._scores[name], self._confidence).estimate()
            for name in _HIGHER_IS_BETTER
        }
        return {**differences, "probability_of_improvement": probabilities}


def _one_of_each_seed(subjects: Sequence[Subject], members: Sequence[int]) -> list[int]:
    """Checkpoints with one seed repeat one training, so only the furthest trained counts."""
    by_seed: dict[int | None, list[int]] = {}
    for index in members:
        by_seed.setdefault(_seed(subjects[index]), []).append(index)
    return [max(same, key=lambda index: subjects[index].checkpoint.iteration) for same in by_seed.values()]


def _seed(subject: Subject) -> int | None:
    return (subject.checkpoint.config or {}).get("seed")
