"""Holds a task's mirrors to its physics: a mirrored state and action must give the mirrored outcome."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mjfleet.env.cfg import EnvCfg
from mjfleet.env.env import Env
from mjfleet.env.managers.observations import ObservationTerm
from mjfleet.env.randomization.cfg import RangesCfg
from mjfleet.env.symmetry.reflection import Reflection
from mjfleet.env.task import Task
from mjfleet.errors import ConfigError, require
from mjfleet.mirror import Mirror, Mirrors
from mjfleet.scene.terrain.cfg import TerrainCfg
from mjfleet.sim.backend import BackendCfg

_WORLDS, _STEPS = 32, 14
_SETTLING = 2  # steps in which terms still remember the reset, which was not mirrored
_MAX_MISS = 0.2  # of a column's spread. A wrong sign misses by 2, and a wrong partner by 1.4
_RARE = 0.03  # of the samples: a threshold may fall between two that are nearly alike
_ROUNDING = 1e-4
_GAIT_LEADS = (0.5, 0.0)  # cycles: left and right take turns, or they move together
_PHYSICS = "physics"

Comparisons = dict[str, tuple[Tensor, Tensor]]
"""By config key: the mirror of what happened, and what happened in the mirrored world."""


def verified_mirrors(task: Task, groups: Sequence[str]) -> Mirrors:
    """Refuses, by name, the terms that state no mirror or a wrong one, and rewards that favour a side."""
    plain = Task(_undisturbed(task.cfg), _WORLDS, task.seed)
    in_use = {
        name for name, cfg in task.cfg.rewards.items() if cfg.weight or f"rewards.{name}" in task.curriculum.settings
    }
    first, *others = (_verified(plain, ids, groups, in_use) for ids in plain.split(np.arange(_WORLDS)))
    require(all(mirrors == first for mirrors in others), "the variants have different mirrors")
    return first


def _undisturbed(cfg: EnvCfg) -> EnvCfg:
    """On level ground, without noise or randomization, none of which is the same on both sides."""
    terrain = TerrainCfg(friction=cfg.scene.rough.friction) if cfg.scene.rough else cfg.scene.terrain
    groups = {
        name: replace(group, terms={label: replace(term, noise=0.0) for label, term in group.terms.items()})
        for name, group in cfg.observations.items()
    }
    scene = replace(cfg.scene, terrain=terrain, env_spacing=0.0)
    off = RangesCfg(enabled=False)
    return replace(cfg, scene=scene, observations=groups, randomization={}, ranges=off, curriculum={}, metrics={})


@torch.inference_mode()
def _verified(task: Task, world_ids: np.ndarray, groups: Sequence[str], rewards: set[str]) -> Mirrors:
    attempts = []
    for lead in _GAIT_LEADS:
        env, image = (Env(task.blueprint(world_ids, BackendCfg())) for _ in range(2))
        reflection, image.clock.gait_lead = Reflection(env, lead), lead
        terms = {term.key: term for name in groups for term in env.observations.groups[name].terms.values()}
        by_term = {key: _of_observation(reflection, term) for key, term in terms.items()}
        misses = _misses(_run(env, image, reflection, by_term, groups), env, rewards)
        if not misses:
            return Mirrors({name: _of_group(env, name, by_term) for name in groups}, reflection.actions)
        attempts.append(misses)
    misses = min(attempts, key=len)
    if _PHYSICS in misses:  # all else follows from it
        keys = " or ".join(f"task.actions.{name}" for name in task.cfg.actions)
        raise ConfigError(
            f"a mirrored state and action do not give the mirrored motion: {misses[_PHYSICS]}. Either the two sides "
            f"differ in mass, shape, gains or limits, or the mirror of {keys} is wrong."
        )
    listed = "; ".join(f"task.{key}: {miss}" for key, miss in misses.items())
    raise ConfigError(f"in a mirrored world, these terms do not give their mirror image. {listed}")


def _of_observation(reflection: Reflection, term: ObservationTerm) -> Mirror:
    mirror = reflection.of_term(term.key, term.compute, term.cfg.mirror, term.size)
    if term.cfg.clip:
        ends = torch.tensor(term.cfg.clip, device="cpu")[:, None].expand(2, term.size)
        alike = torch.allclose(mirror(ends).sort(dim=0).values, ends, atol=_ROUNDING)
        require(alike, f"task.{term.key}: its clip {list(term.cfg.clip)} cuts a value otherwise than its mirror image")
    return mirror.in_units(scale=1 / (term.cfg.scale or 1.0))


def _of_group(env: Env, name: str, by_term: dict[str, Mirror]) -> Mirror:
    group = env.observations.groups[name]
    return Mirror.join([by_term[term.key] for term in group.terms.values()] * group.cfg.history)


def _run(
    env: Env, image: Env, reflection: Reflection, by_term: dict[str, Mirror], groups: Sequence[str]
) -> Comparisons:
    """Each step starts from exactly mirrored states, so that small differences cannot grow."""
    noise, ids, plane = torch.Generator().manual_seed(0), env.sim.all_ids, reflection.plane
    to_image = torch.tensor(plane.velocity_matrix().T, dtype=torch.float32, device="cpu")
    for twin in (env, image):
        twin.reset()
        twin.timers = []
        twin.rewards.weights.fill_(1.0)
    env.sim.set_velocity(ids, env.sim.qvel + 0.5 * torch.randn(env.sim.qvel.shape, generator=noise, device="cpu"))
    for name, command in env.commands.items():
        image.commands[name].value.copy_(reflection.command(command)(command.value))
    pairs = defaultdict[str, list[Tensor]](list)
    for number in range(_STEPS):
        qpos, qvel = env.sim.qpos.clone(), env.sim.qvel.clone()
        env.sim.reset(ids, qpos, qvel)
        image.sim.reset(ids, qpos.new_tensor(plane.poses(qpos.numpy())), qvel @ to_image)
        for twin in (env, image):
            twin.scene.invalidate()
        action = 0.5 * torch.randn(env.num_envs, env.actions.size, generator=noise, device="cpu")
        step, mirrored = env.step(action, autoreset=False), image.step(reflection.actions(action), autoreset=False)
        ours, theirs = _outcome(env, step.reward_terms, groups), _outcome(image, mirrored.reward_terms, groups)
        ours |= {key: mirror(ours[key]) for key, mirror in by_term.items()} | {_PHYSICS: ours[_PHYSICS] @ to_image}
        sound = ~(step.diverged | mirrored.diverged)
        for key in ours if number >= _SETTLING else ():
            pairs[key].append(torch.stack([ours[key][sound], theirs[key][sound]]))
    joined = {key: torch.cat(steps, dim=1) for key, steps in pairs.items()}
    require(
        joined[_PHYSICS].shape[1], "every trial diverged, so nothing could be checked; `mjfleet check` names the cause"
    )
    return {key: (both[0], both[1]) for key, both in joined.items()}


def _outcome(env: Env, rewards: Tensor, groups: Sequence[str]) -> dict[str, Tensor]:
    """(worlds, size) by config key, after a step."""
    outcome = {_PHYSICS: env.sim.qvel.clone()}
    for group in (env.observations.groups[name] for name in groups):
        sizes = [term.size for term in group.terms.values()]
        latest = group.value[:, -sum(sizes) :].clone().split(sizes, dim=1)
        outcome |= {term.key: values for term, values in zip(group.terms.values(), latest, strict=True)}
    endings = env.terminations.compute().float()
    outcome |= {f"rewards.{name}": rewards[:, [index]] for index, name in enumerate(env.rewards.names)}
    return outcome | {f"terminations.{name}": endings[:, [index]] for index, name in enumerate(env.cfg.terminations)}


def _misses(comparisons: Comparisons, env: Env, rewards: set[str]) -> dict[str, str]:
    """What is wrong, in words, by config key."""
    misses, model = {}, env.scene.model
    for key, (expected, actual) in comparisons.items():
        errors, size = (actual - expected).abs(), expected.abs().mean(dim=0)
        spread = (expected - expected.mean(dim=0)).abs().mean(dim=0)
        rounding = _ROUNDING * (size + 0.01)
        often = (errors > rounding).float().mean(dim=0) > _RARE
        columns = (often & (errors.mean(dim=0) > _MAX_MISS * spread + rounding)).nonzero()[:, 0].tolist()
        if not columns or (key.startswith("rewards.") and key.removeprefix("rewards.") not in rewards):
            continue
        if key == _PHYSICS:
            joints = dict.fromkeys(model.joint(model.dof_jntid[dof]).name or "the root" for dof in columns)
            misses[key] = f"it differs at {', '.join(joints)}"
        elif key.startswith("observations."):
            misses[key] = f"column{'s' * (len(columns) > 1)} {', '.join(map(str, columns))}"
        else:
            misses[key] = "it favours one side"
    return misses
