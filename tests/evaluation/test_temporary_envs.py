"""A batch's env is freed at once, and its Warp backend serves the next batch without leaving a trace in it."""

import gc
import pickle
import weakref
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import torch
import warp

from helpers import assert_same, task, wiggle
from mjfleet import BackendCfg
from mjfleet.env.env import Env
from mjfleet.env.task import Task
from mjfleet.env.temporary import temporary_env

WARP = BackendCfg("warp")


def sent(cfg, ids, backend=WARP):
    """As an actor receives it."""
    return pickle.loads(pickle.dumps(Task(cfg, 8).blueprint(np.array(ids), backend)))


def played(env, steps=5):
    env.reset()
    for step in range(steps):
        seen = env.step(wiggle(env, step)).observations
    return {name: rows.cpu().nan_to_num(123) for name, rows in (env.snapshot() | seen).items()}


@pytest.mark.parametrize("name", ["go1_flat", "lift"])
def test_a_reused_backend_gives_what_a_new_one_does_and_captures_no_graph(name, monkeypatch):
    cfg = task(name, "task.episode_length_s=0.12")
    first, second = sent(cfg, [0, 1, 2]), sent(cfg, [5, 6, 7])
    plain = replace(second, cfg=replace(cfg, ranges=replace(cfg.ranges, enabled=False)))
    assert name != "lift" or (first.variants != second.variants).any()
    expected = [played(Env(blueprint)) for blueprint in (plain, second)]
    with temporary_env(first) as env:
        sim = env.sim
        played(env, steps=8)
        sim.set_wrench(sim.all_ids, sim.all_ids[1:2], torch.ones(3, 1, 6, device=sim.device))
        sim.set_velocity(sim.all_ids, sim.qvel * torch.nan)
        sim.step(env.scene.ctrl, 1)
    with temporary_env(plain) as env:
        assert env.sim is sim
        assert_same(played(env), expected[0])
    monkeypatch.delattr(warp, "ScopedCapture")
    with temporary_env(second) as env:
        assert_same(played(env), expected[1])


@pytest.mark.parametrize("other", ["model", "size", "pool", "error"])
def test_what_is_not_reused_is_freed_without_the_garbage_collector(other):
    cfg = task("cartpole")
    first = sent(cfg, [0, 1], BackendCfg() if other == "pool" else WARP)
    second = sent(cfg, [0, 1, 2] if other == "size" else [0, 1])
    if other == "model":
        second.models.layout.opt.gravity[2] /= 2
    played(Env(first))  # Warp keeps the frames that first loaded a kernel
    gc.disable()
    try:
        with suppress(KeyError), temporary_env(first) as env:
            played(env)
            held = weakref.ref(env.sim.qpos), weakref.ref(env.sim._pool if other == "pool" else env.sim._main)
            if other == "error":
                raise KeyError
        assert (held[0]() is None) == (other in ("pool", "error"))
        with temporary_env(second):
            assert [item() for item in held] == [None, None]
    finally:
        gc.enable()
