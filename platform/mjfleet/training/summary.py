"""What shards tell the driver of a round. Its size does not grow with their worlds, and summaries merge."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from mjfleet.env.divergence.inspection import Divergence
from mjfleet.env.env import Episodes
from mjfleet.fleet.wire import Table

WINDOW = 100  # episodes behind each figure; a round in which more end uses all of its own
DIVERGED_WORLDS = 500  # so many show that divergence is widespread

Columns = dict[str, np.ndarray]

_AVERAGED = ("return", "length", "success", "termination/", "metrics/")


@dataclass
class Summary:
    """Tables are in the order of their column `shard`, a shard's first world, however the shards were merged."""

    shards: Table
    """A row for each: `backend`, `worlds`, `steps`, `diverged`, `seconds`, and sums over its worlds and steps."""
    totals: Table
    """For each shard and combination of variants, the `count` of finished episodes, and the sums of their columns."""
    episodes: Table
    """The latest of each variant and backend, or with `whole` all that finished."""
    whole: bool
    causes: dict[str, int]
    """How many steps diverged, by cause."""
    diverged_worlds: list[int]
    divergences: list[Divergence]

    @staticmethod
    def merge(parts: Sequence["Summary"]) -> "Summary":
        shards, totals = _in_order([part.shards for part in parts]), _in_order([part.totals for part in parts])
        episodes = _in_order([part.episodes for part in parts])
        causes = Counter[str]()
        for part in parts:
            causes.update(part.causes)
        return Summary(
            Table.of(shards),
            Table.of(totals),
            Table.of(episodes if parts[0].whole else latest(episodes, shards)),
            parts[0].whole,
            dict(causes),
            sorted(world for part in parts for world in part.diverged_worlds)[:DIVERGED_WORLDS],
            [item for part in parts for item in part.divergences],
        )

    @property
    def ruined(self) -> bool:
        """Whether so many of the steps diverged that the round is not learned from."""
        return 2 * sum(self.causes.values()) > self.shards.columns()["steps"].sum()


def totals_of(episodes: Columns) -> Columns:
    """Of one shard."""
    if not episodes:
        return {}
    labels = [name for name in episodes if name == "shard" or name.startswith("variant/")]
    groups, group_of = np.unique(np.column_stack([episodes[name] for name in labels]), axis=0, return_inverse=True)
    sums = {name: np.bincount(group_of, column) for name, column in episodes.items() if name.startswith(_AVERAGED)}
    return dict(zip(labels, groups.T, strict=True)) | {"count": np.bincount(group_of)} | sums


def backends_of(rows: Columns, shards: Columns) -> np.ndarray:
    """The name of the backend behind each row of another table."""
    return shards["backend"][np.searchsorted(shards["shard"], rows["shard"])]


def latest(episodes: Columns, shards: Columns) -> Columns:
    """Those that a window can show: the last of each backend, and of each variant."""
    if len(episodes.get("shard", ())) <= WINDOW:
        return episodes
    groupings = [backends_of(episodes, shards), *(c for name, c in episodes.items() if name.startswith("variant/"))]
    shown = np.any([_later_in_group(groups) < WINDOW for groups in groupings], axis=0)
    return rows_where(episodes, shown)


def rows_where(columns: Mapping[str, np.ndarray], chosen: np.ndarray) -> Columns:
    return {name: column[chosen] for name, column in columns.items()}


def as_episodes(columns: Columns) -> Episodes:
    return {name: torch.from_numpy(column) for name, column in columns.items() if name != "shard"}


def _later_in_group(groups: np.ndarray) -> np.ndarray:
    """For each row, how many of its group come after it."""
    order, later = np.argsort(groups, kind="stable"), np.empty(len(groups), dtype=int)
    later[order] = np.searchsorted(groups[order], groups[order], side="right") - 1 - np.arange(len(groups))
    return later


def _in_order(tables: Sequence[Table]) -> Columns:
    columns = Table.join(tables)
    return columns and rows_where(columns, np.argsort(columns["shard"], kind="stable"))
