"""The ranges in force, as the driver moves them: by a fixed schedule, or by success at their ends."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mjfleet.env.adaptation import Adaptation, Round
from mjfleet.env.randomization.cfg import RandomizationTermCfg, Ranges, RangesCfg
from mjfleet.errors import require


class Schedule(Adaptation):
    def __init__(self, terms: Mapping[str, RandomizationTermCfg], cfg: RangesCfg) -> None:
        self.cfg, self.reads_episodes = cfg, cfg.adr is not None
        self.terms = {name: term for name, term in terms.items() if term.parameter.lifecycle != "init"}
        ends = [(name, side) for name in self.terms for side in (0, 1)]
        movable = [(n, side) for n, side in ends if self.terms[n].bound(side, 0) != self.terms[n].bound(side, 2)]
        self.edges = {end: number for number, end in enumerate(movable)} if cfg.adr else {}
        """The ends of ranges, as (term, side), that automatic widening probes."""
        require(self.terms or not (cfg.adr or cfg.schedule), "randomization: the task has no ranges to move")
        require(
            max([cfg.width, *(width for _, width in cfg.schedule)]) <= 1 or any(t.strong for t in terms.values()),
            "randomization: no term of the task has a `strong` range, so a width above 1 would do nothing",
        )
        self._widths = {name: [cfg.width, cfg.width] for name in self.terms}
        self._outcomes: list[list[bool]] = [[] for _ in self.edges]

    @property
    def ranges(self) -> Ranges:
        widths = self._widths if self.cfg.enabled else {}
        return {n: (self.terms[n].bound(0, low), self.terms[n].bound(1, high)) for n, (low, high) in widths.items()}

    @property
    def value(self) -> Ranges:
        return self.ranges

    def metrics(self) -> dict[str, float]:
        ends = {name: zip(("low", "high"), bounds, strict=True) for name, bounds in self.ranges.items()}
        return {f"randomization/{name}/{end}": bound for name, pairs in ends.items() for end, bound in pairs}

    def advance(self, latest: Round) -> None:
        episodes = latest.episodes
        if self.cfg.schedule:
            points = np.array([(0, self.cfg.width), *self.cfg.schedule])
            width = float(np.interp(latest.iteration, points[:, 0], points[:, 1]))
            self._widths = {name: [width, width] for name in self.terms}
        if (adr := self.cfg.adr) is None or not episodes:
            return
        ranges = self.ranges
        for (name, side), edge in self.edges.items():
            # First episodes are cut short, and older ones may have met an end that has moved since.
            current = np.isclose(episodes[f"param/{name}"].numpy(), ranges[name][side], rtol=1e-9, atol=1e-12)
            probes = (episodes["edge"].numpy() == edge) & (episodes["episode"].numpy() > 0) & current
            outcomes = self._outcomes[edge]
            outcomes += episodes["success"].numpy()[probes].tolist()
            if len(outcomes) >= adr.episodes:
                rate, widest = sum(outcomes) / len(outcomes), 2.0 if self.terms[name].strong else 1.0
                step = adr.step * ((rate >= adr.widen_above) - (rate <= adr.narrow_below))
                self._widths[name][side] = min(max(self._widths[name][side] + step, 0.0), widest)
                outcomes.clear()

    def state_dict(self) -> dict[str, Any]:
        return {"widths": self._widths, "outcomes": self._outcomes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._widths, self._outcomes = state["widths"], state["outcomes"]
