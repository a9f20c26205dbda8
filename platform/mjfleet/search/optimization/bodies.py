"""The coordinates of a body: randomization terms, sizes and variants."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mjfleet.config import plain
from mjfleet.env.cfg import EnvCfg
from mjfleet.env.task import Task
from mjfleet.errors import require
from mjfleet.scene.cfg import VariantEntityCfg
from mjfleet.search.optimization.cfg import OptimizeCfg
from mjfleet.search.terms import searched_terms, term_values, with_entries


@dataclass(frozen=True)
class _Choice:
    """An entity's variants are a grid: its own, by the steps of each size term in turn."""

    label: str
    axis: int
    dimension: int
    places: list[int]
    options: list[Any]


class Bodies:
    def __init__(self, original: EnvCfg, task: Task, cfg: OptimizeCfg) -> None:
        self._original, self._task, self._choices, self._grids = original, task, list[_Choice](), list[list[int]]()
        sizes = {name: term for name, term in original.randomization.items() if term.parameter.lifecycle == "init"}
        require(
            original.ranges.enabled or sizes.keys().isdisjoint(cfg.terms),
            "randomization=none leaves no sizes to search",
        )
        self.terms = searched_terms(task, [name for name in cfg.terms if name not in sizes])
        for axis, (name, entity) in enumerate(task.scene.axes.items()):
            own = original.scene.entities[name]
            steps = {
                key: term.steps or 1 for key, term in sizes.items() if term.entity == name and original.ranges.enabled
            }
            self._grids.append([len(own.sources) if isinstance(own, VariantEntityCfg) else 1, *steps.values()])
            if cfg.variants and isinstance(own, VariantEntityCfg):
                trained = np.flatnonzero(own.weights).tolist()
                self._choices.append(_Choice(name, axis, 0, trained, [list(own.sources)[index] for index in trained]))
            sources = np.array(list(entity.sources.values()), dtype=object).reshape(self._grids[-1])
            for dimension, key in [(n, key) for n, key in enumerate(steps, start=1) if key in cfg.terms]:
                along = np.moveaxis(sources, dimension, -1).reshape(-1, steps[key])[0]
                factors = [
                    step.factors[sizes[key].axis_ids[0]] for x in along for step in x.resize if step.label == key
                ]
                self._choices.append(_Choice(key, axis, dimension, list(range(steps[key])), factors))
        require(
            not cfg.variants or any(not item.dimension for item in self._choices),
            "optimize.variants: the task has none",
        )
        self.labels = [
            *(label for term in self.terms for label in term.labels),
            *(item.label for item in self._choices),
        ]

    def start(self) -> np.ndarray:
        """The model as it is, though not at an end of a range, where half of the first candidates would be alike."""
        units = [term.units(term.neutral).clip(0.2, 0.8) for term in self.terms]
        return np.concatenate([*units, np.full(len(self._choices), 0.5)])

    def pins(self, units: np.ndarray) -> dict[str, np.ndarray]:
        values = term_values(self.terms, units)
        return values | {term.name: values[term.name].round() for term in self.terms if term.cfg.parameter.whole}

    def variants(self, units: np.ndarray, episodes: int) -> np.ndarray:
        """(candidates, episodes, axes). What is not searched is as the task assigns it to its worlds."""
        variants = np.tile(self._task.variants[np.arange(episodes) % self._task.num_envs], (len(units), 1, 1))
        for choice, picks in zip(self._choices, self._picks(units).T, strict=True):
            place = list(np.unravel_index(variants[..., choice.axis], self._grids[choice.axis]))
            place[choice.dimension] = np.array(choice.places)[picks][:, None].repeat(episodes, axis=1)
            variants[..., choice.axis] = np.ravel_multi_index(place, self._grids[choice.axis])
        return variants

    def describe(self, units: np.ndarray) -> dict[str, Any]:
        """Of one candidate, by label."""
        numbers = [value for values in self.pins(units).values() for value in values.tolist()]
        options = [
            choice.options[pick] for choice, pick in zip(self._choices, self._picks(units[None])[0], strict=True)
        ]
        return dict(zip(self.labels, [*numbers, *options], strict=True))

    def built_into(self, config: dict[str, Any], units: np.ndarray) -> dict[str, Any]:
        """A config whose task has this one body."""
        chosen, entities = self.describe(units), dict(config["scene"]["entities"])
        entries = {
            term.name: term.narrowed(self.pins(units)[term.name][:, None].repeat(2, axis=1)) for term in self.terms
        }
        for name in [choice.label for choice in self._choices if choice.dimension]:
            size = replace(self._original.randomization[name], range=(chosen[name],) * 2, strong=None, steps=1)
            entries[name] = {name: plain(size)}
        for name in [choice.label for choice in self._choices if not choice.dimension]:
            own = self._original.scene.entities[name]
            assert isinstance(own, VariantEntityCfg)
            only = VariantEntityCfg({chosen[name]: own.sources[chosen[name]]})
            entities[name] = entities[name] | {
                key: plain(getattr(only, key)) for key in ("variants", "folder", "assignment", "held_out", "curriculum")
            }
        task = config["task"] | {"randomization": with_entries(config["task"].get("randomization", {}), entries)}
        ranges = config["randomization"] | {"enabled": True}
        if not self._original.ranges.enabled:  # the others were off, and the chosen values must be on
            task["randomization"] = {key: entry for own in entries.values() for key, entry in own.items()}
        return config | {"task": task, "scene": config["scene"] | {"entities": entities}, "randomization": ranges}

    def _picks(self, units: np.ndarray) -> np.ndarray:
        counts = np.array([len(choice.places) for choice in self._choices], dtype=int)
        own = units[:, len(self.labels) - len(counts) : len(self.labels)]
        return np.minimum((own * counts).astype(int), counts - 1)
