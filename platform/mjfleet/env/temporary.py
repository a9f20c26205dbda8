"""Envs that last for one batch of an evaluation or a search."""

import hashlib
import pickle
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from mjfleet.env.env import Blueprint, Env
from mjfleet.sim.backend import Backend
from mjfleet.sim.registry import backend_class, make_backend

_idle: dict[Hashable, Backend] = {}  # at most one in a process


@contextmanager
def temporary_env(blueprint: Blueprint, threads: int = 1) -> Iterator[Env]:
    """A new env, freed when the block ends. A `reusable` backend stays, and serves the next one that fits."""
    key = _key(blueprint) if backend_class(blueprint.backend.name).capabilities.reusable else None
    sim = _idle.pop(key, None)
    _close_idle()
    if sim:
        sim.restart(blueprint.models, blueprint.variants)
    else:
        sim = make_backend(blueprint.backend, blueprint.models, blueprint.variants, threads)
    env = Env(blueprint, sim=sim)
    try:
        yield env
    except BaseException:
        key = None
        raise
    finally:
        vars(env).clear()  # it and its terms refer to each other, and would wait for the garbage collector
        if key is None:
            sim.close()
        else:
            _close_idle()
            _idle[key] = sim


def _close_idle() -> None:
    while _idle:
        _idle.popitem()[1].close()


def _key(blueprint: Blueprint) -> Hashable:
    models = blueprint.models
    tables = [(table.name, table.elements, table.values) for table in models.tables]
    content = hashlib.sha256(pickle.dumps((models.layout, tables, models.meshes))).digest()
    return blueprint.backend, len(blueprint.variants), content
