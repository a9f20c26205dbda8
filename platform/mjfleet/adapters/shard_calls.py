"""The actors' side of the vector environment. `local` indexes a shard's own worlds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mjfleet.env.managers.events import ResetPlan
from mjfleet.fleet.shard import Shard

Arrays = dict[str, np.ndarray]


class Step(NamedTuple):
    observations: Arrays
    reward: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    final: Arrays
    episodes: Arrays


@torch.inference_mode()
def reset(shard: Shard, local: np.ndarray, seeds: np.ndarray, plan: ResetPlan | None) -> Arrays:
    """A seed of -1 carries on with the world's present one."""
    env, ids = shard.env, _tensor(shard, local)
    env.clock.reseed(_tensor(shard, local[seeds >= 0]), _tensor(shard, seeds[seeds >= 0]))
    env.reset(ids, plan and replace(plan, ids=ids))
    return _arrays(env.observations.read(ids))


@torch.inference_mode()
def step(shard: Shard, local: np.ndarray, actions: np.ndarray, restart: np.ndarray, autoreset: bool) -> Step:
    """Worlds marked `restart` ended in the last step. They are reset, and nothing else of this step counts."""
    env = shard.env
    result = env.step(_tensor(shard, np.where(restart[:, None], 0, actions)), autoreset)
    observations = env.reset(_tensor(shard, local[restart])) if restart.any() else result.observations
    reward, terminated, truncated = (
        x.cpu().numpy() * ~restart for x in (result.reward, result.terminated, result.truncated)
    )
    final: Arrays = {}
    episodes: Arrays = {}
    if result.endings is not None and (real := ~restart[result.endings.ids.cpu().numpy()]).any():
        final = {name: values[real] for name, values in _arrays(result.endings.observations).items()}
        details = {name: values for name, values in result.endings.episodes.items() if "/" in name or name == "success"}
        episodes = {name: values[real] for name, values in _arrays(details).items()}
    return Step(_arrays(observations), reward, terminated, truncated, final, episodes)


def read_field(shard: Shard, local: np.ndarray, name: str, elements: Any) -> np.ndarray:
    values = shard.env.sim.read_field(name, _tensor(shard, local)).double().cpu().numpy()
    return values if elements is None else values[:, np.asarray(elements)]


@torch.inference_mode()
def write_field(shard: Shard, local: np.ndarray, name: str, values: Tensor, elements: Any) -> None:
    chosen = None if elements is None else _tensor(shard, np.asarray(elements))
    shard.env.sim.write_field(name, _tensor(shard, local), values.to(shard.env.device), chosen)


def cut_short(shard: Shard, steps: np.ndarray) -> None:
    """Take this many steps, by global id, off the current episodes."""
    shard.env.terminations.head_start.copy_(_tensor(shard, steps[shard.env.world_ids]))


def _tensor(shard: Shard, array: np.ndarray) -> Tensor:
    return torch.tensor(array, device=shard.env.device)  # a copy, since arrays from Ray are read-only


def _arrays(named: Mapping[str, Tensor]) -> Arrays:
    return {name: values.cpu().numpy() for name, values in named.items()}
