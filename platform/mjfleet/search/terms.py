"""Randomization terms as coordinates of a search."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import mujoco
import numpy as np

from mjfleet.config import plain
from mjfleet.env.randomization.cfg import RandomizationTermCfg
from mjfleet.env.task import Task
from mjfleet.errors import require, unknown, within


@dataclass(frozen=True)
class SearchedTerm:
    """It has a coordinate for each of its draws, which goes from 0 to 1 over its widest range."""

    name: str
    cfg: RandomizationTermCfg
    draws: list[tuple[str, str]]
    """The element and the axis of each. Either is empty where the term has only one."""
    neutral: np.ndarray
    """What each would have to be to change nothing."""

    @property
    def labels(self) -> list[str]:
        return [".".join(filter(None, (self.name, *draw))) for draw in self.draws]

    def values(self, units: np.ndarray) -> np.ndarray:
        low, high = self.cfg.limits
        return low * (high / low) ** units if self.cfg.distribution == "log_uniform" else low + (high - low) * units

    def units(self, values: np.ndarray) -> np.ndarray:
        """Those of values outside the range are at its ends."""
        low, high = self.cfg.limits
        values = np.clip(values, low, high)
        return (
            np.log(values / low) / math.log(high / low)
            if self.cfg.distribution == "log_uniform"
            else (values - low) / (high - low)
        )

    def narrowed(self, ranges: np.ndarray, strong: np.ndarray | None = None) -> dict[str, Any]:
        """As entries of `task.randomization`: a term for each draw, with its row of (draws, 2) bounds."""
        entries = {}
        for number, (label, (element, axis)) in enumerate(zip(self.labels, self.draws, strict=True)):
            term = replace(
                self.cfg,
                range=tuple(ranges[number].tolist()),
                strong=None if strong is None else tuple(strong[number].tolist()),
                names=re.escape(element) if element else self.cfg.names,
                axes=(axis,) if axis else self.cfg.axes,
            )
            entries[re.sub(r"\W", "_", label) if len(self.draws) > 1 else self.name] = plain(term)
        return entries


def searched_terms(task: Task, names: Sequence[str]) -> list[SearchedTerm]:
    terms = []
    for name in names:
        if name not in task.cfg.randomization:
            raise unknown("randomization term", name, task.cfg.randomization)
        cfg, sampler = task.cfg.randomization[name], task.probe.randomizer.samplers[name]
        with within(f"task.randomization.{name}"):
            require(names.count(name) == 1, "it is named twice")
            require(cfg.limits[0] < cfg.limits[1], "its range is one value, so there is nothing to search. Widen it.")
        elements = [_element_name(task, cfg, index) for index in sampler.element_ids]
        axes = [cfg.parameter.axes[axis] for axis in cfg.axis_ids] if cfg.parameter.width > 1 else []
        elements, axes = (part if len(part) > 1 and not cfg.shared else [""] for part in (elements, axes))
        draws = list(product(elements, axes))
        neutral = task.probe.randomizer.neutral(name, task.probe.sim.variants[:1]).numpy().ravel()
        terms.append(SearchedTerm(name, cfg, draws, neutral if len(draws) > 1 else neutral.mean(keepdims=True)))
    return terms


def term_values(terms: Sequence[SearchedTerm], units: np.ndarray) -> dict[str, np.ndarray]:
    """From (..., coordinates), which begin with those of the terms, to each term's (..., draws) values."""
    parts = np.split(units, np.cumsum([len(term.draws) for term in terms], dtype=int), axis=-1)
    return {term.name: term.values(part) for term, part in zip(terms, parts, strict=False)}


def with_entries(entries: dict[str, Any], replacements: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Terms on one field act in their order, so each replacement takes its term's place."""
    return {key: entry for name, old in entries.items() for key, entry in replacements.get(name, {name: old}).items()}


def _element_name(task: Task, cfg: RandomizationTermCfg, index: int) -> str:
    model, kind = task.probe.scene.model, cfg.parameter.element
    if kind in ("world", "camera"):
        return list(task.cfg.scene.cameras)[index] if kind == "camera" else ""
    name = mujoco.mj_id2name(model, mujoco.mju_str2Type(kind), model.dof_jntid[index] if kind == "joint" else index)
    return name.partition("/")[2]
