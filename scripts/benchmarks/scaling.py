"""What a round costs the driver: for each further actor, beside bare Ray, and for each further world."""

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np
import psutil

from mjfleet.cli.api import train_command
from mjfleet.cli.hydra_edge.schema import build_task
from mjfleet.learn.nn.networks import host_weights
from mjfleet.training.driver import Driver

ROUNDS = 20  # a multiple of `fleet.snapshot_every`, so that a mean has its share of snapshots


def driver_of(*overrides: str) -> Driver:
    cfg = train_command(["task=go1_flat", "fleet.learners=1", *overrides])
    return Driver(build_task(cfg), cfg)


def cpu_ms(work: Callable[[], object]) -> float:
    """The mean over some rounds, of all threads of this process, Ray's included."""
    for _ in range(3):
        work()
    started = time.process_time()
    for _ in range(ROUNDS):
        work()
    return 1e3 * (time.process_time() - started) / ROUNDS


def bare_round(driver: Driver, count: int, weights: bytes) -> None:
    """One `put`, and a call that does nothing to each of the same actors."""
    import ray

    stored = ray.put(weights)
    ray.get([driver.fleet.workers.live[actor]._actor.drop.remote(stored) for actor in range(count)])


@contextmanager
def suspended(driver: Driver, actors: range) -> Iterator[None]:
    """An idle Ray actor wakes a hundred times a second, and dozens of them fill a small machine."""
    processes = [psutil.Process(driver.fleet.workers.addresses[actor]["pid"]) for actor in actors]
    try:
        for process in processes:
            process.suspend()
        yield
    finally:
        for process in processes:
            process.resume()


def relay_ms(driver: Driver, count: int) -> float:
    """The CPU time in a round that the relaying actor has more than its neighbours."""
    processes = [psutil.Process(driver.fleet.workers.addresses[actor]["pid"]) for actor in range(count)]
    before = [sum(process.cpu_times()[:2]) for process in processes]
    for _ in range(ROUNDS):
        driver.iterate()
    spent = np.subtract([sum(process.cpu_times()[:2]) for process in processes], before)
    return 1e3 * (spent[0] - spent[1:].mean()) / ROUNDS


def by_actors(most: int) -> None:
    short = ("fleet.num_envs=256", "algo.steps=1", "algo.epochs=1")  # what the driver does is the same in any round
    driver, rows = driver_of(f"fleet.actors={most}", *short), []
    counts = [count for count in (2, 8, 16, 32, 64) if count <= most]
    print("actors | driver, CPU ms | without relays | bare Ray")
    with driver.fleet, mock.patch.object(driver.fleet, "returning", lambda: False):  # or idle actors would get worlds
        weights = b"".join(value.numpy().tobytes() for value in host_weights(driver.learner.policy).values())
        for count in counts:
            if rows:
                driver.snapshots.take()
            driver.fleet.redistribute(dict.fromkeys(range(count), 1))
            driver.iterate()
            with suspended(driver, range(count, most)):
                relayed = cpu_ms(driver.iterate)
                with mock.patch("mjfleet.fleet.routes.RELAY_FROM", most + 1):  # as if each had a node of its own
                    direct = cpu_ms(driver.iterate)
                rows.append((relayed, direct, cpu_ms(partial(bare_round, driver, count, weights))))
            print(count, *(f"{value:.1f}" for value in rows[-1]), sep=" | ")
        print(f"The relay spends {relay_ms(driver, most) / (most - 1):.2f} ms on each neighbour.")
    slopes, bases = np.polyfit(counts, rows, 1)
    for name, slope, base in zip(("driver", "without relays", "bare Ray"), slopes, bases, strict=True):
        print(f"{name}: {base:.1f} ms, and {slope:.2f} for each actor, which is {slope / slopes[-1]:.2f} of bare Ray's")


@contextmanager
def bytes_counted() -> Iterator[list[int]]:
    """The size of everything that Ray serializes or deserializes in this process."""
    from ray._private.serialization import SerializationContext

    sizes, serialize, deserialize = [], SerializationContext.serialize, SerializationContext.deserialize_objects

    def sent(context, value):
        sizes.append((result := serialize(context, value)).total_bytes)
        return result

    def received(context, objects, *args, **kwargs):
        sizes.extend(len(memoryview(item.data)) for item in objects if item.data is not None)
        return deserialize(context, objects, *args, **kwargs)

    with mock.patch.multiple(SerializationContext, serialize=sent, deserialize_objects=received):
        yield sizes


def by_worlds() -> None:
    print("worlds | kB through the driver | driver, CPU ms | checkpoint: fleet stops, ms | in all, ms | update, ms")
    for worlds in (256, 16384):
        driver = driver_of("fleet.actors=2", f"fleet.num_envs={worlds}", "algo.steps=2")
        with driver.fleet:
            driver.iterate()
            started = time.process_time()
            with bytes_counted() as sizes:
                updates = [driver.iterate()["time/learn"] for _ in range(10)]
            cpu = (time.process_time() - started) / 10
            driver.iterate()
            started = time.perf_counter()
            gather = driver.start_checkpoint(None)
            stopped = time.perf_counter() - started
            gather()
            times = (cpu, stopped, time.perf_counter() - started, np.median(updates))
        print(worlds, f"{sum(sizes) / 10 / 1e3:.0f}", *(f"{1e3 * value:.0f}" for value in times), sep=" | ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--actors", type=int, default=64, help="the most; each takes about 300 MB")
    by_actors(parser.parse_args().actors)
    by_worlds()
