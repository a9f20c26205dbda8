"""Measures each actor's speed, and can give the faster ones more worlds."""

import logging
from collections import Counter

import numpy as np

from mjfleet.fleet.fleet import Fleet
from mjfleet.fleet.snapshots import Snapshotter
from mjfleet.training.summary import Summary

log = logging.getLogger(__name__)

_WORTHWHILE = 0.9  # moving worlds rebuilds the shards, so a round must get at least 10% shorter


class Balancer:
    def __init__(self, fleet: Fleet, snapshots: Snapshotter) -> None:
        self._fleet, self._snapshots = fleet, snapshots
        self._rounds: list[dict[int, float]] = []

    def observe(self, summary: Summary) -> dict[str, float]:
        """Take in a round, and return its metrics by actor."""
        fleet, worlds, steps = self._fleet, Counter[int](), Counter[int]()
        seconds = dict.fromkeys((shard.actor for shard in fleet.shards), 0.0)
        rows, actor_of = summary.shards.columns(), {int(shard.world_ids[0]): shard.actor for shard in fleet.shards}
        columns = (rows[name].tolist() for name in ("shard", "worlds", "steps", "seconds"))
        for first_world, own_worlds, own_steps, own_seconds in zip(*columns, strict=True):
            actor = actor_of[first_world]
            worlds[actor] += own_worlds
            steps[actor] += own_steps
            seconds[actor] += own_seconds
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
        weights = dict(zip(actors, speeds.tolist(), strict=True))
        sizes = np.array(list(self._fleet.sizes(weights).values()))
        usable = all(actor < len(self._fleet.actors) for actor in actors)  # not while a learner's actor has a shard
        if usable and (sizes / speeds).max() < _WORTHWHILE * (np.array(list(worlds.values())) / speeds).max():
            log.info("By their speeds, the actors now have %s worlds.", sizes.tolist())
            self._snapshots.take()  # shards of other sizes would not run earlier rounds again with the same rounding
            self._fleet.redistribute(weights)
