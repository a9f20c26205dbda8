"""Each layer of training beside raw physics. In a turn, all of them go through the very same states."""

from collections.abc import Callable
from functools import partial
from statistics import mean

import torch

from mjfleet.bench.timing import Figure, Seconds, timed
from mjfleet.fleet.fleet import Fleet
from mjfleet.fleet.store import fetch
from mjfleet.training.driver import Driver
from mjfleet.training.rounds import Plan, TrainingShard

RAW = "raw physics"


class Replay:
    """A shard's next round, recorded so that each layer can go through it alone."""

    def __init__(self, shard: TrainingShard, plan: Plan) -> None:
        self._env, self._start = shard.env, shard.env.snapshot()
        shard.collect(plan)  # once for Warp's buffers to grow, and its graphs to be captured
        self.rewind()
        with self._env.sim.recording() as self._bare_steps:
            shard.collect(plan)
        self._actions = shard.rollout().actions
        self.rewind()

    @torch.inference_mode()
    def rewind(self) -> None:
        self._env.restore(self._start)

    @torch.inference_mode()
    def raw(self) -> float:
        return timed(lambda: [step() for step in self._bare_steps])

    @torch.inference_mode()
    def env_steps(self) -> float:
        return timed(lambda: [self._env.step(action) for action in self._actions])


def time_layers(driver: Driver, turns: int) -> Seconds:
    """Of one round. The first two run in all actors at once, which time themselves; the driver times the others."""
    fleet, rows = driver.fleet, []

    def in_actors(method: Callable[[Replay], float | None]) -> list[float]:
        """Each actor's time, over all of its shards."""
        seconds = dict.fromkeys((shard.actor for shard in fleet.shards), 0.0)
        for shard, taken in zip(fleet.shards, fleet.each(_on_replay, method), strict=True):
            seconds[shard.actor] += taken or 0.0
        return [sum(seconds.values())] if fleet.cfg.inline else list(seconds.values())

    for _ in range(turns):
        plan = driver.plan()
        fleet.each(_record, plan)
        # The mean, since one pool on all cores would share the work out evenly.
        row = {RAW: mean(in_actors(Replay.raw))}
        in_actors(Replay.rewind)
        row["env step"] = mean(in_actors(Replay.env_steps))
        in_actors(Replay.rewind)
        row["collection"] = timed(partial(collect, fleet, plan))
        in_actors(Replay.rewind)
        rows.append(row | {"whole training": timed(driver.iterate)})
    return {name: [row[name] for row in rows] for name in rows[0]}


def layers(driver: Driver, turns: int) -> list[Figure]:
    seconds, steps = time_layers(driver, turns), driver.cfg.algo.steps * driver.task.num_envs
    speeds = [Figure.of(name, "steps/s", [steps / time for time in times]) for name, times in seconds.items()]
    return speeds + [Figure.ratio(f"{name} / {RAW}", seconds[RAW], seconds[name]) for name in list(seconds)[1:]]


def collect(fleet: Fleet, plan: Plan) -> None:
    """With the samples brought to the driver, as its own learner gets them."""
    fetch(fleet.ask(plan.request(), readers=dict.fromkeys(range(len(fleet.shards)), 0)).kept, fleet.workers.timeout())


_replays: dict[TrainingShard, Replay] = {}  # in each actor


def _record(shard: TrainingShard, plan: Plan) -> None:
    _replays[shard] = Replay(shard, plan)


def _on_replay(shard: TrainingShard, method: Callable[[Replay], float | None]) -> float | None:
    return method(_replays[shard])
