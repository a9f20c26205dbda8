"""Checks a task and compiles it, once, for all the shards that will run it."""

import numpy as np
import torch

from mjfleet.env.cfg import EnvCfg
from mjfleet.env.curriculum import CurriculumManager
from mjfleet.env.env import Blueprint, Env
from mjfleet.errors import require
from mjfleet.scene.builder import SceneBuilder
from mjfleet.scene.scene import grid_origins
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.models import Models
from mjfleet.sim.registry import backend_class

_REHEARSAL_WORLDS = 3  # not 1, so that a term with a misplaced axis cannot pass by broadcasting


class Task:
    """A task over `num_envs` worlds with global ids 0 to `num_envs - 1`."""

    def __init__(self, cfg: EnvCfg, num_envs: int, seed: int = 0) -> None:
        require(num_envs >= 1, "num_envs must be at least 1")
        self.cfg, self.num_envs, self.seed = cfg, num_envs, seed
        self.scene = SceneBuilder(cfg.scene)
        self._origins = grid_origins(num_envs, cfg.scene.env_spacing)
        self.probe = self._rehearse()
        """A tiny env that shows the task's layout. Its sensor readings are made up."""
        self._models = self.scene.models(self.probe.scene.readings.wanted)
        self.curriculum = CurriculumManager(cfg.curriculum, {k: float(v) for k, v in self.probe.settings.items()})

    def blueprint(self, world_ids: np.ndarray, backend: BackendCfg) -> Blueprint:
        """The recipe for some of the worlds. Refuses what the backend cannot do."""
        backend_class(backend.name).check(self._models.layout)
        return self._blueprint(self._models, world_ids, backend)

    def _blueprint(self, models: Models, ids: np.ndarray, backend: BackendCfg) -> Blueprint:
        variants = np.zeros((len(ids), 0), dtype=int)
        return Blueprint(self.cfg, models, ids, variants, self._origins[ids], backend, self.seed)

    def _rehearse(self) -> Env:
        """Call every term once, to find mistakes before any work starts, and the sensors that terms read."""
        ids = np.zeros(_REHEARSAL_WORLDS, dtype=int)
        env = Env(self._blueprint(self.scene.models(), ids, BackendCfg()), rehearsing=True)
        env.reset()
        env.step(torch.zeros(env.num_envs, env.actions.size, device=env.device))
        for timer in env.timers:
            timer.fire(env.sim.all_ids)
        return env


def make_env(cfg: EnvCfg, num_envs: int, backend: BackendCfg | str = "pool", seed: int = 0, threads: int = 1) -> Env:
    """All of a task's worlds in this process. Call `reset` before the first `step`."""
    backend = BackendCfg(backend) if isinstance(backend, str) else backend
    return Env(Task(cfg, num_envs, seed).blueprint(np.arange(num_envs), backend), threads)
