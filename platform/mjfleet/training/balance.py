"""Measures each actor's speed, and can give the faster ones more worlds."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np

from mjfleet.fleet.fleet import Fleet
from mjfleet.scene.variants.assignment import apportion
from mjfleet.training.rounds import Fragment

log = logging.getLogger(__name__)

_WORTHWHILE = 0.9  # moving worlds rebuilds the shards, so a round must get at least 10% shorter


class Balancer:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._rounds: list[dict[int, float]] = []

    def observe(self, fragments: Sequence[Fragment]) -> dict[str, float]:
        """Take in a round, and return its metrics by actor."""
        fleet, worlds, steps = self._fleet, Counter[int](), Counter[int]()
        seconds = dict.fromkeys((shard.actor for shard in fleet.shards), 0.0)
        for shard, fragment in zip(fleet.shards, fragments, strict=True):
            worlds[shard.actor] += len(shard.world_ids)
            steps[shard.actor] += fragment.steps
            seconds[shard.actor] += fragment.seconds
        speeds = {actor: steps[actor] / seconds[actor] for actor in seconds}
        if fleet.cfg.balance_every:
            self._rounds.append(speeds)
            if len(self._rounds) >= fleet.cfg.balance_every:
                self._balance(worlds)
        metrics = {"time/collect": max(seconds.values())}
        for actor, speed in speeds.items():
            metrics |= {f"fleet/actor/{actor}/steps_per_s": speed, f"fleet/actor/{actor}/worlds": worlds[actor]}
        return metrics

    def _balance(self, worlds: Counter[int]) -> None:
        actors, rounds, self._rounds = list(worlds), self._rounds, []
        # Medians, since a first round includes compiling.
        speeds = np.array([np.median([row[actor] for row in rounds if actor in row]) for actor in actors])
        sizes = 1 + apportion(speeds, worlds.total() - len(actors))
        usable = all(actor < len(self._fleet.actors) for actor in actors)  # not while a learner's actor has a shard
        if usable and (sizes / speeds).max() < _WORTHWHILE * (np.array(list(worlds.values())) / speeds).max():
            log.info("By their speeds, the actors now have %s worlds.", sizes.tolist())
            self._fleet.redistribute(dict(zip(actors, sizes.tolist(), strict=True)))
