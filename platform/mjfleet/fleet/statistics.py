"""Turns a round's fragments into the metrics that are logged."""

from collections.abc import Sequence

import torch

from mjfleet.env.cfg import EnvCfg
from mjfleet.env.env import Episodes
from mjfleet.fleet.shard import Fragment, join_episodes

_WINDOW = 100  # episodes; a round in which more end uses all of its own


class Statistics:
    """`reward/` and averaged `metrics/` are means over the round's steps. The rest is over recent episodes."""

    def __init__(self, cfg: EnvCfg) -> None:
        self.recent: Episodes = {}
        self._per_episode = {f"metrics/{name}" for name, term in cfg.metrics.items() if term.reduce != "mean"}

    def summarize(self, fragments: Sequence[Fragment]) -> dict[str, float]:
        ended = join_episodes([fragment.episodes for fragment in fragments])
        count = len(ended.get("world", ()))
        both = join_episodes([self.recent, ended])
        self.recent = {name: column[-max(_WINDOW, count) :].clone() for name, column in both.items()}

        steps = sum(int(fragment.rollout.valid.sum()) for fragment in fragments)
        metrics = {
            name: sum(float(fragment.totals[name].sum()) for fragment in fragments) / max(steps, 1)
            for name in fragments[0].totals
        }
        # Until an episode has ended, the running ones have to do.
        table = self.recent or {
            "return": torch.cat([fragment.snapshot["return"] for fragment in fragments]),
            "length": torch.cat([fragment.snapshot["step"] for fragment in fragments]),
        }
        for name, column in table.items():
            if name in ("return", "length", "success"):
                metrics[f"episode/{name}"] = float(column.double().mean())
            elif name.startswith("termination/") or name in self._per_episode:
                metrics[name] = float(column.double().mean())
        diverged = sum(int((~fragment.rollout.valid).sum()) for fragment in fragments)
        return metrics | {"episode/count": count, "fleet/diverged": diverged}
