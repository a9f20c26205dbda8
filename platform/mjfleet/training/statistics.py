"""Turns a round's fragments into the metrics that are logged."""

from collections.abc import Sequence

import numpy as np
import torch

from mjfleet.env.env import Episodes, join_episodes
from mjfleet.env.task import Task
from mjfleet.training.rounds import Fragment

_WINDOW = 100  # episodes behind each figure; a round in which more end uses all of its own
_KEPT = 2000  # episodes, so that each variant and backend can have a window of its own


class Statistics:
    """`reward/` and averaged `metrics/` are means over the round's steps. The rest is over recent episodes."""

    def __init__(self, task: Task) -> None:
        self.recent: Episodes = {}
        self._task = task
        self._per_episode = [f"metrics/{name}" for name, term in task.cfg.metrics.items() if term.reduce != "mean"]

    def names(self) -> list[str]:
        """The metrics that tell how the task is going. Some appear only once an episode has ended."""
        probe, per_group = self._task.probe, ("return", "length", "success")
        variants = [
            f"variant/{name}/{item}" for name, entity in self._task.scene.axes.items() for item in entity.sources
        ]
        return [
            *("iteration", "env_steps"),
            *(f"{group}/{name}" for group in ("episode", *variants) for name in per_group),
            *(f"reward/{name}" for name in probe.rewards.names),
            *(f"metrics/{name}" for name in probe.metrics.names),
            *(f"termination/{name}" for name in (*probe.terminations.names, "diverged")),
            *(["terrain/level"] if self._task.cfg.scene.rough else []),
        ]

    def summarize(self, fragments: Sequence[Fragment], ended: Episodes) -> dict[str, float]:
        count = len(ended.get("world", ()))
        both = join_episodes([self.recent, ended])
        self.recent = {name: column[-max(_KEPT, count) :].clone() for name, column in both.items()}
        metrics = _step_means(fragments, ("reward/", "metrics/"))
        if self.recent:
            causes = [name for name in self.recent if name.startswith("termination/")]
            everyone = np.ones(len(self.recent["world"]), dtype=bool)
            metrics |= self._episode_means(everyone, count, "episode/", [*self._per_episode, *causes])
        else:  # until an episode has ended, the running ones have to do
            for name, key in (("return", "return"), ("length", "step")):
                metrics[f"episode/{name}"] = float(torch.cat([f.snapshot[key] for f in fragments]).double().mean())
        diverged = sum(fragment.diverged for fragment in fragments)
        metrics |= {"episode/count": count, "fleet/diverged": diverged}
        return metrics | self._by_variant(count) | self._by_backend(fragments, count) | self._levels(fragments)

    def _levels(self, fragments: Sequence[Fragment]) -> dict[str, float]:
        """The mean row of all worlds, and of those on each kind of patch."""
        if not (terrain := self._task.cfg.scene.rough):
            return {}
        ids, levels = (np.concatenate([f.snapshot[key] for f in fragments]) for key in ("world_ids", "terrain/level"))
        kinds = np.array(terrain.column_names)[terrain.first_patches(ids)[1]]
        by_kind = {f"terrain/{kind}/level": float(levels[kinds == kind].mean()) for kind in np.unique(kinds)}
        return {"terrain/level": float(levels.mean())} | by_kind

    def _by_variant(self, count: int) -> dict[str, float]:
        metrics: dict[str, float] = {}
        for axis, (name, entity) in enumerate(self._task.scene.axes.items()):
            worlds = np.bincount(self._task.variants[:, axis], minlength=len(entity.sources))
            for index, variant in enumerate(entity.sources):
                metrics[f"variant/{name}/{variant}/worlds"] = int(worlds[index])
                if self.recent:
                    chosen = self.recent[f"variant/{name}"].numpy() == index
                    metrics |= self._episode_means(chosen, count, f"variant/{name}/{variant}/")
        return metrics

    def _by_backend(self, fragments: Sequence[Fragment], count: int) -> dict[str, float]:
        metrics: dict[str, float] = {}
        for backend in dict.fromkeys(fragment.backend for fragment in fragments):
            own, prefix = [fragment for fragment in fragments if fragment.backend == backend], f"fleet/{backend}/"
            steps = sum(fragment.steps for fragment in own)
            metrics[f"{prefix}steps_per_s"] = steps / sum(fragment.seconds for fragment in own)  # of one actor
            metrics |= {prefix + name.split("/", 1)[1]: v for name, v in _step_means(own, ("metrics/",)).items()}
            if self.recent:
                ids = torch.cat([fragment.snapshot["world_ids"] for fragment in own])
                metrics |= self._episode_means(np.isin(self.recent["world"], ids), count, prefix)
        return metrics

    def _episode_means(self, chosen: np.ndarray, new: int, prefix: str, also: Sequence[str] = ()) -> dict[str, float]:
        rows = np.flatnonzero(chosen)[-max(_WINDOW, chosen[len(chosen) - new :].sum()) :]
        keys = {prefix + name: name for name in ("return", "length", "success")} | {name: name for name in also}
        return {key: float(self.recent[name].numpy()[rows].mean()) for key, name in keys.items() if len(rows)}


def _step_means(fragments: Sequence[Fragment], prefixes: tuple[str, ...]) -> dict[str, float]:
    steps = max(1, sum(fragment.steps - fragment.diverged for fragment in fragments))
    names = [name for name in fragments[0].totals if name.startswith(prefixes)]
    return {name: sum(fragment.totals[name] for fragment in fragments) / steps for name in names}
