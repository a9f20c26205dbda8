"""Records a batch of episodes, step by step. This is the part that runs on an actor."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mjfleet.env.env import Env, Transition
from mjfleet.env.interface import describe
from mjfleet.errors import require
from mjfleet.evaluation.episodes import Batch, play_batch
from mjfleet.learn.policy import RunningPolicy
from mjfleet.recording import columns
from mjfleet.recording.table import Table


def record_batch(batch: Batch, threads: int = 1) -> list[Table]:
    """A table for each of the batch's worlds, with a row for each step of its first episode."""
    return play_batch(batch, threads, partial(_record, batch))


def _record(batch: Batch, env: Env, policy: RunningPolicy) -> list[Table]:
    draws, model, interface = _draws(batch, env), env.scene.model, describe(env)
    names = [
        columns.state_columns(env.scene),
        columns.control_columns(env.scene),
        columns.observation_columns(interface),
        columns.action_columns(interface),
        ["reward", *(f"reward.{name}" for name in env.rewards.names)],
        [f"metrics.{name}" for name in env.metrics.names],
        ["terminated", "truncated"],
    ]
    flat = [name for block in names for name in block]
    require(len(set(flat)) == len(flat), f"two columns are both called {max(flat, key=flat.count)!r}; rename one")
    lengths, endings, steps = np.zeros(env.num_envs, dtype=int), [""] * env.num_envs, []
    observations = env.observations.read()
    while not lengths.all():
        state = env.sim.physics()[:, 1 : 1 + model.nq + model.nv + model.na].clone()
        seen = [
            observations[name][:, -group.size // group.cfg.history :] for name, group in env.observations.groups.items()
        ]
        step = env.step(actions := policy(observations))
        rewards = torch.cat([step.reward[:, None], step.reward_terms * env.dt], dim=1)
        flags = torch.stack([step.terminated, step.truncated], dim=1)
        blocks = [
            state.double(),
            env.scene.ctrl.double(),
            torch.cat(seen, dim=1),
            actions,
            rewards,
            step.metrics,
            flags,
        ]
        steps.append([block.cpu().numpy() for block in blocks])
        for world, cause in _endings(step):
            if not lengths[world]:
                lengths[world], endings[world] = len(steps), cause
        observations = step.observations
    stacked = [np.stack(block) for block in zip(*steps, strict=True)]
    tables = []
    for world, length in enumerate(lengths.tolist()):
        table: Table = {"step": np.arange(length), "time": (np.arange(length) * env.dt).round(9)}
        for labels, block in zip(names, stacked, strict=True):
            table |= dict(zip(labels, block[:length, world].T, strict=True))
        table["termination"] = np.array([""] * (length - 1) + [endings[world]])
        tables.append(table | {name: np.full(length, value) for name, value in draws[world].items()})
    return tables


def _endings(step: Transition) -> Iterable[tuple[int, str]]:
    """Each world that ended, with the first of its causes. A time-out comes last."""
    if step.endings is None:
        return []
    causes: dict[str, Tensor] = {
        name.removeprefix("termination/"): hit
        for name, hit in step.endings.episodes.items()
        if name.startswith("termination/")
    }
    first = torch.stack(list(causes.values())).int().argmax(dim=0).tolist()
    return zip(step.endings.ids.tolist(), [list(causes)[index] for index in first], strict=True)


def _draws(batch: Batch, env: Env) -> dict[int, dict[str, float]]:
    """All numbers that each world drew for the episode which is about to begin."""
    drawn: dict[int, dict[str, float]] = {}
    for worlds, ranges in batch.starts:
        ids = torch.tensor(worlds, device=env.device)
        terms = env.randomizer.draw(env.clock.key[ids], env.sim.variants[ids], ranges).terms
        for row, world in enumerate(worlds.tolist()):
            drawn[world] = {}
            for name, values in terms.items():
                numbers = values[row].flatten().tolist()
                drawn[world] |= dict(zip(columns.numbered(f"param.{name}", len(numbers)), numbers, strict=True))
    return drawn
