"""Finds a backend by name, importing only the one that is asked for."""

import pkgutil
from typing import Any

import numpy as np

from mjfleet.errors import unknown
from mjfleet.sim.backend import Backend, BackendCfg
from mjfleet.sim.models import Models

BACKENDS = {"pool": "mjfleet.sim.pool:PoolBackend", "warp": "mjfleet.sim.warp:WarpBackend"}


def backend_class(name: str) -> type[Backend]:
    if name not in BACKENDS:
        raise unknown("backend", name, BACKENDS)
    return pkgutil.resolve_name(BACKENDS[name])


def make_backend(cfg: BackendCfg, models: Models, variants: np.ndarray, threads: int = 1) -> Backend:
    """One world for each row of the (worlds, axes) `variants`."""
    constructor: Any = backend_class(cfg.name)
    return constructor(models, variants, cfg, threads)
