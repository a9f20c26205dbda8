"""Measures each actor's speed, and can give the faster ones more worlds."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np

from mjfleet.fleet.fleet import Fleet
from mjfleet.fleet.shard import Fragment
from mjfleet.scene.variants.assignment import apportion

log = logging.getLogger(__name__)

_WORTHWHILE = 0.9  # moving worlds rebuilds the shards, so a round must get at least 10% shorter


class Balancer:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._rounds: list[dict[int, float]] = []

    def observe(self, fragments: Sequence[Fragment]) -> dict[str, float]:
        """Take in a round, and return its metrics by actor."""
        fleet, worlds, steps = self._fleet, Counter[int](), Counter[int]()
        seconds = dict.fromkeys((berth.seat for berth in fleet.berths), 0.0)
        for berth, fragment in zip(fleet.berths, fragments, strict=True):
            worlds[berth.seat] += len(berth.world_ids)
            steps[berth.seat] += fragment.steps
            seconds[berth.seat] += fragment.seconds
        speeds = {seat: steps[seat] / seconds[seat] for seat in seconds}
        if fleet.cfg.balance_every:
            self._rounds.append(speeds)
            if len(self._rounds) >= fleet.cfg.balance_every:
                self._balance(worlds)
        metrics = {"time/collect": max(seconds.values())}
        for seat, speed in speeds.items():
            metrics |= {f"fleet/actor/{seat}/steps_per_s": speed, f"fleet/actor/{seat}/worlds": worlds[seat]}
        return metrics

    def _balance(self, worlds: Counter[int]) -> None:
        seats, rounds, self._rounds = list(worlds), self._rounds, []
        # Medians, since a first round includes compiling.
        speeds = np.array([np.median([row[seat] for row in rounds if seat in row]) for seat in seats])
        sizes = 1 + apportion(speeds, worlds.total() - len(seats))
        usable = all(seat < len(self._fleet.seats) for seat in seats)  # not while a learner's actor has a shard
        if usable and (sizes / speeds).max() < _WORTHWHILE * (np.array(list(worlds.values())) / speeds).max():
            log.info("By their speeds, the actors now have %s worlds.", sizes.tolist())
            self._fleet.redistribute(dict(zip(seats, sizes.tolist(), strict=True)))
