"""From a rollout to rows of replay."""

from typing import NamedTuple

import torch
from torch import Tensor

from mjfleet.learn.rollout import Rollout


class Transitions(NamedTuple):
    """Each is (rows, size). A target is `reward + discount * (the value of next_seen)`."""

    seen: Tensor
    """The observation groups, side by side."""
    action: Tensor
    reward: Tensor
    discount: Tensor
    next_seen: Tensor

    @staticmethod
    def widths(observations: int, actions: int) -> list[int]:
        return [observations, actions, 1, 1, observations]


def transitions_of(rollout: Rollout, groups: tuple[str, ...], gamma: float, n_step: int) -> Transitions:
    """One for each valid step. It looks `n_step` ahead, but not past an ending, a divergence or the round."""
    seen = torch.cat([rollout.observations[name] for name in groups], dim=-1)
    after = torch.cat([rollout.next_observations(name) for name in groups], dim=-1)
    steps, worlds = rollout.valid.nonzero().T
    reward, last = rollout.rewards[steps, worlds], steps.clone()
    continues = torch.zeros_like(rollout.valid)
    continues[:-1] = ~(rollout.terminated | rollout.truncated)[:-1] & rollout.valid[1:]
    for ahead in range(1, n_step):
        further = continues[last, worlds]
        last += further
        reward = reward + further * gamma**ahead * rollout.rewards[last, worlds]
    discount = gamma ** (last - steps + 1) * ~rollout.terminated[last, worlds]
    action = rollout.actions[steps, worlds]
    return Transitions(seen[steps, worlds], action, reward[:, None], discount[:, None], after[last, worlds])
