"""Checks a task and compiles it, once, for all the shards that will run it."""

from dataclasses import replace
from functools import partial
from itertools import product

import mujoco
import numpy as np
import torch

from mjfleet.env.cfg import EnvCfg
from mjfleet.env.env import Blueprint, Env
from mjfleet.env.interface import describe, difference
from mjfleet.env.managers.curriculum import CurriculumManager
from mjfleet.env.preparation import ByVariant
from mjfleet.env.randomization.effects import idle_terms
from mjfleet.env.randomization.schedule import Schedule
from mjfleet.env.randomization.sizes import scene_with_sizes
from mjfleet.errors import ConfigError, require, within
from mjfleet.motion.cfg import MotionCfg
from mjfleet.motion.clip import Motion
from mjfleet.motion.loading import load_motion
from mjfleet.motion.skeleton import Skeleton
from mjfleet.scene.assembly.builder import SceneBuilder, Topology
from mjfleet.scene.assembly.compose import Reading
from mjfleet.scene.parts.contacts import Overlap, find_overlaps
from mjfleet.scene.scene import Scene
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.models import Combination, Models
from mjfleet.sim.registry import backend_class, make_backend

_REHEARSAL_WORLDS = 3  # not 1, so that a term with a misplaced axis cannot pass by broadcasting
_SUNK = 0.02  # m; a robot that stands on soft contacts may be in the ground by less


class Task:
    """A task over `num_envs` worlds with global ids 0 to `num_envs - 1`."""

    def __init__(self, cfg: EnvCfg, num_envs: int, seed: int = 0, motion: Motion | None = None) -> None:
        """`motion` is a checkpoint's, which then stands in for the files that it was read from."""
        require(num_envs >= 1, "num_envs must be at least 1")
        cfg = replace(cfg, scene=scene_with_sizes(cfg))
        self.cfg, self.num_envs, self.seed = cfg, num_envs, seed
        self.scene = SceneBuilder(cfg.scene)
        self.variants = self.scene.assign(num_envs)
        """(worlds, axes): the variants that each world holds now."""
        self.origins = cfg.scene.origins(num_envs)
        self.motion = motion
        self._prepared: dict[str, ByVariant] = {}
        self._probes: dict[Topology, Env] = {}
        self._models: dict[Topology, Models] = {}
        self._compiled: dict[Combination, mujoco.MjModel] = {}
        self._ignored: dict[str, str] = {}
        self._accepted: set[tuple[Topology, str]] = set()
        self.probe, *_ = (self.probe_of(self.variants[ids[0]]) for ids in self.split(np.arange(num_envs)))
        """A tiny env that shows the task's layout. Its sensor readings are made up."""
        self.interface = describe(self.probe)
        self.schedule = Schedule(cfg.randomization, cfg.ranges)
        self.curriculum = CurriculumManager(cfg.curriculum, {k: float(v) for k, v in self.probe.settings.items()})

    def require_effective(self) -> None:
        """Refuse a selection that its term ignores, and randomization that changes nothing.

        This is for new work only, so that what was stored with such a term can still be opened.
        """
        for key, reason in self.ineffective().items():
            raise ConfigError(f"{key}: {reason}")

    def ineffective(self) -> dict[str, str]:
        """What is configured to no effect, by key."""
        idle = idle_terms(self, self.cfg.randomization if self.cfg.ranges.enabled else ())
        return self._ignored | {f"task.randomization.{name}": reason for name, reason in idle.items()}

    def overlaps(self) -> list[Overlap]:
        """Links of one entity that start inside each other, and anything that starts deep inside something else."""
        found: dict[tuple[str, str], Overlap] = {}
        for ids in self.split(np.arange(self.num_envs)):
            variants = self.variants[ids[:1]]
            probe = self.probe_of(variants[0])
            model = next(iter(self.compiled(variants).values()), probe.scene.model)
            origins = torch.tensor(self.origins[ids[:1]], dtype=torch.float32, device=probe.device)
            qpos = probe.scene.initial_qpos(torch.tensor(variants, device=probe.device), origins)[0].numpy()
            found |= {item[:2]: item for item in find_overlaps(model, qpos) if item.entity or item.depth > _SUNK}
        return list(found.values())

    def split(self, world_ids: np.ndarray) -> list[np.ndarray]:
        """Some worlds, grouped by topology."""
        _, group = np.unique(self.scene.topologies(self.variants[world_ids]), axis=0, return_inverse=True)
        return [world_ids[group == number] for number in range(group.max() + 1)]

    def accept(self, combination: np.ndarray, backend: BackendCfg) -> Models:
        """The models of a combination's topology. Refuses what the backend cannot do with them."""
        topology, probe = self._topology(combination), self.probe_of(combination)
        if topology not in self._models:
            self._models[topology] = self.scene.models(topology, self._readings(combination))
        if (topology, backend.name) not in self._accepted:
            engine = backend_class(backend.name)
            engine.check(self._models[topology].layout)
            probe.randomizer.check_backend(engine.capabilities)
            with within("task.provider"):
                engine.capabilities.require(probe.provider.fields)
            self._accepted.add((topology, backend.name))
        self._prepare(combination[None])
        return self._models[topology]

    def blueprint(self, world_ids: np.ndarray, backend: BackendCfg, variants: np.ndarray | None = None) -> Blueprint:
        """The recipe for some worlds of one topology."""
        variants = self.variants[world_ids] if variants is None else variants
        models = self.accept(variants[0], backend)
        self._prepare(variants)
        if backend_class(backend.name).capabilities.model_per_world:
            models = replace(models, compiled=self.compiled(variants))
        else:
            models = self.scene.with_meshes(models, self._topology(variants[0]))
        origins, prepared = self.origins[world_ids], {name: dict(found) for name, found in self._prepared.items()}
        return Blueprint(self.cfg, models, world_ids, variants, origins, backend, self.seed, self.motion, prepared)

    def compiled(self, variants: np.ndarray) -> dict[Combination, mujoco.MjModel]:
        """The whole model of each distinct row of `variants`."""
        wanted = dict.fromkeys(map(tuple, variants.tolist())) if self.scene.axes else {}
        for combination in wanted.keys() - self._compiled.keys():
            readings = self._readings(np.array(combination))
            self._compiled[combination] = self.scene.compile_variant(combination, readings)
        return {combination: self._compiled[combination] for combination in wanted}

    def probe_of(self, combination: np.ndarray) -> Env:
        """The probe of a combination's topology, which must look to a policy like all the others."""
        topology, label = self._topology(combination), self.scene.label(tuple(combination))
        if topology not in self._probes:
            with within(f"with variant {label!r}" if self._probes else ""):
                probe = self._rehearse(topology, combination)
            first = next(iter(self._probes.values()), probe)
            if changed := difference(describe(first), describe(probe)):
                other = self.scene.label(tuple(first.sim.variants[0].tolist()))
                raise ConfigError(f"one policy cannot serve the variants {other!r} and {label!r}: {changed}")
            self._probes[topology] = probe
        return self._probes[topology]

    def _prepare(self, variants: np.ndarray) -> None:
        """For these combinations, and all of their topology that a curriculum may move a world to."""
        topology = self._topology(variants[0])
        for name, prepare in self._probes[topology].preparations.wanted.items():
            found = self._prepared.setdefault(name, {})
            trained = product(*(np.flatnonzero(entity.weights).tolist() for entity in self.scene.axes.values()))
            for combination in dict.fromkeys([*map(tuple, variants.tolist()), *trained]):
                row = np.array([combination], dtype=int)
                if combination not in found and self._topology(row[0]) == topology:
                    models = replace(self._models[topology], compiled=self.compiled(row))
                    with within(f"{name} for {self.scene.label(combination) or 'the scene'}"):
                        found[combination] = prepare(models.model(combination), partial(self._scene_of, models, row))

    def _scene_of(self, models: Models, variant: np.ndarray, worlds: int) -> Scene:
        sim = make_backend(BackendCfg(), models, variant.repeat(worlds, axis=0), torch.get_num_threads())
        return Scene(self.cfg.scene, sim, np.arange(worlds), np.zeros((worlds, 3)))

    def _topology(self, combination: np.ndarray) -> Topology:
        return tuple(self.scene.topologies(combination[None])[0].tolist())

    def _readings(self, combination: np.ndarray) -> list[Reading]:
        return list(self.probe_of(combination).scene.readings.wanted)

    def _rehearse(self, topology: Topology, combination: np.ndarray) -> Env:
        """Call every term once, to find mistakes before any work starts, and the sensors that terms read."""
        models, ids = self.scene.models(topology), np.zeros(_REHEARSAL_WORLDS, dtype=int)
        models.compiled[tuple(combination.tolist())] = models.layout
        variants = np.tile(combination, (len(ids), 1))
        if not self._probes and (self.motion or self.cfg.motion.given):
            self.motion = load_motion(self.cfg.motion, Skeleton(models.layout, self.cfg.motion_entity), self.motion)
        blueprint = Blueprint(self.cfg, models, ids, variants, self.origins[ids], BackendCfg(), self.seed, self.motion)
        env = Env(blueprint, rehearsing=True)
        env.randomizer.check_terms()
        env.reset()
        env.step(torch.zeros(env.num_envs, env.actions.size, device=env.device))
        for timer in env.timers:
            timer.fire(env.sim.all_ids)
        self._ignored |= {key: reason for key, item in env.selections.items() if (reason := item.ignored())}
        if self.cfg.motion != MotionCfg() and not env.commands.ghost(0):
            self._ignored["motion"] = "no term of this task tracks a clip. That takes a MotionCommand, as g1_track has."
        return env


def make_env(cfg: EnvCfg, num_envs: int, backend: BackendCfg | str = "pool", seed: int = 0, threads: int = 1) -> Env:
    """All of a task's worlds in this process. Call `reset` before the first `step`."""
    task, ids = Task(cfg, num_envs, seed), np.arange(num_envs)
    require(len(task.split(ids)) == 1, "one Env holds one topology, and these variants have several; use a fleet")
    task.require_effective()
    return Env(task.blueprint(ids, BackendCfg(backend) if isinstance(backend, str) else backend), threads)
