"""Turns a round's summary into the metrics that are logged."""

from collections.abc import Sequence

import numpy as np

from mjfleet.env.env import Episodes, join_episodes
from mjfleet.env.task import Task
from mjfleet.fleet.shard import ShardPlacement
from mjfleet.training.summary import WINDOW, Columns, Summary, as_episodes, backends_of, latest, rows_where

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

    def summarize(self, summary: Summary, placements: Sequence[ShardPlacement]) -> dict[str, float]:
        shards, totals = summary.shards.columns(), summary.totals.columns()
        new = as_episodes(latest(summary.episodes.columns(), shards))
        kept = max(_KEPT, len(new.get("world", ())))
        self.recent = {name: column[-kept:].clone() for name, column in join_episodes([self.recent, new]).items()}
        metrics = _step_means(shards, ("reward/", "metrics/"))
        if self.recent:
            causes = [name for name in self.recent if name.startswith("termination/")]
            metrics |= self._episode_means(slice(None), totals, "episode/", [*self._per_episode, *causes])
        else:  # until an episode has ended, the running ones have to do
            for name in ("return", "length"):
                metrics[f"episode/{name}"] = float(shards[f"running/{name}"].sum() / shards["worlds"].sum())
        metrics["episode/count"] = int(np.sum(totals.get("count", 0)))
        metrics["fleet/diverged"] = int(shards["diverged"].sum())
        return metrics | self._by_variant(totals) | self._by_backend(shards, totals, placements) | self._levels(shards)

    def _levels(self, shards: Columns) -> dict[str, float]:
        """The mean row of all worlds, and of those on each kind of patch."""
        if not (terrain := self._task.cfg.scene.rough):
            return {}
        kinds = [f"terrain/{kind}" for kind in sorted(set(terrain.column_names))]
        sums = {kind: (shards[f"{kind}/level"].sum(), shards[f"{kind}/worlds"].sum()) for kind in kinds}
        by_kind = {f"{kind}/level": float(levels / worlds) for kind, (levels, worlds) in sums.items() if worlds}
        return {"terrain/level": float(sum(levels for levels, _ in sums.values()) / self._task.num_envs)} | by_kind

    def _by_variant(self, totals: Columns) -> dict[str, float]:
        metrics: dict[str, float] = {}
        for axis, (name, entity) in enumerate(self._task.scene.axes.items()):
            worlds = np.bincount(self._task.variants[:, axis], minlength=len(entity.sources))
            for index, variant in enumerate(entity.sources):
                metrics[f"variant/{name}/{variant}/worlds"] = int(worlds[index])
                if self.recent:
                    chosen = self.recent[f"variant/{name}"].numpy() == index
                    own = totals and rows_where(totals, totals[f"variant/{name}"] == index)
                    metrics |= self._episode_means(chosen, own, f"variant/{name}/{variant}/")
        return metrics

    def _by_backend(self, shards: Columns, totals: Columns, placements: Sequence[ShardPlacement]) -> dict[str, float]:
        metrics: dict[str, float] = {}
        for backend in (backends := np.unique(shards["backend"])):
            own, prefix = rows_where(shards, shards["backend"] == backend), f"fleet/{backend}/"
            metrics[f"{prefix}steps_per_s"] = float(own["steps"].sum() / own["seconds"].sum())  # of one actor
            metrics |= {prefix + name.split("/", 1)[1]: v for name, v in _step_means(own, ("metrics/",)).items()}
            if self.recent:
                chosen: np.ndarray | slice = slice(None)
                if len(backends) > 1:
                    ids = np.concatenate([shard.world_ids for shard in placements if shard.backend.name == backend])
                    chosen = np.isin(self.recent["world"], ids)
                own_totals = totals and rows_where(totals, backends_of(totals, shards) == backend)
                metrics |= self._episode_means(chosen, own_totals, prefix)
        return metrics

    def _episode_means(
        self, chosen: np.ndarray | slice, totals: Columns, prefix: str, also: Sequence[str] = ()
    ) -> dict[str, float]:
        """Over some of the recent episodes, or from the round's totals of that kind if they fill a window."""
        keys = {prefix + name: name for name in ("return", "length", "success")} | {name: name for name in also}
        if (count := np.sum(totals.get("count", 0))) > WINDOW:
            return {key: float(totals[name].sum() / count) for key, name in keys.items()}
        rows = np.arange(len(self.recent["world"]))[chosen][-WINDOW:]
        return {key: float(self.recent[name].numpy()[rows].mean()) for key, name in keys.items() if len(rows)}


def _step_means(shards: Columns, prefixes: tuple[str, ...]) -> dict[str, float]:
    steps = max(1, shards["steps"].sum() - shards["diverged"].sum())
    return {name: float(column.sum() / steps) for name, column in shards.items() if name.startswith(prefixes)}
