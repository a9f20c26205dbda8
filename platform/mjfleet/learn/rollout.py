"""The experience of one round."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class Rollout:
    """Tensors are (steps, worlds, ...) unless their comment says otherwise."""

    actor_obs: Tensor
    critic_obs: Tensor  # one step longer, to end with what the worlds see next
    actions: Tensor
    log_probs: Tensor  # of the actions, under the policy that drew them
    rewards: Tensor
    terminated: Tensor
    truncated: Tensor
    valid: Tensor  # false where the world diverged
    final_critic_obs: Tensor  # (endings, size): what each ended episode saw before its reset
    final_index: Tensor  # (endings, 2): the step and world of each

    @staticmethod
    def join(parts: Sequence["Rollout"]) -> "Rollout":
        """The worlds of several shards, side by side."""
        indices, start = [], 0
        for part in parts:
            indices.append(part.final_index + part.final_index.new_tensor([0, start]))
            start += part.rewards.shape[1]
        names = [name for name in vars(parts[0]) if not name.startswith("final_")]
        return Rollout(
            **{name: torch.cat([vars(part)[name] for part in parts], dim=1) for name in names},
            final_critic_obs=torch.cat([part.final_critic_obs for part in parts]),
            final_index=torch.cat(indices),
        )

    def to(self, device: torch.device | str) -> "Rollout":
        return Rollout(**{name: value.to(device) for name, value in vars(self).items()})


def advantages(rollout: Rollout, values: Tensor, final_values: Tensor, gamma: float, lam: float) -> Tensor:
    """Generalized advantage estimation (Schulman et al. 2016), from the values of `critic_obs` and the finals."""
    # After an ending, the next observation belongs to a new episode. A time-out is worth what it really saw.
    next_values = values[1:].index_put(tuple(rollout.final_index.T), final_values)
    deltas = rollout.rewards + gamma * next_values * ~rollout.terminated - values[:-1]
    deltas = torch.where(rollout.valid, deltas, 0.0)  # so that the step before a divergence bootstraps
    carry = gamma * lam * ~(rollout.terminated | rollout.truncated)
    for step in reversed(range(len(deltas) - 1)):
        deltas[step] += carry[step] * deltas[step + 1]
    return deltas
