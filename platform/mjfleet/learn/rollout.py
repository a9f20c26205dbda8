"""The experience of one round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from mjfleet.transfers import to_device, to_host, upload


@dataclass
class Rollout:
    """Tensors are (steps, worlds, ...) unless their comment says otherwise."""

    observations: dict[str, Tensor]  # by group; one step longer, to end with what the worlds see next
    actions: Tensor
    rewards: Tensor
    terminated: Tensor
    truncated: Tensor
    valid: Tensor  # false where the world diverged
    final_observations: dict[str, Tensor]  # by group, (endings, size): what each ended episode saw before its reset
    final_index: Tensor  # (endings, 2): the step and world of each
    state: Tensor  # (1, worlds, size): the policy's and the algorithm's own, before the first step
    extras: dict[str, Tensor] = field(default_factory=dict)  # the algorithm's own

    @staticmethod
    def join(parts: Sequence["Rollout"]) -> "Rollout":
        """The worlds of several shards, side by side."""

        def joined(name: str, dim: int) -> Any:
            return tree_map(lambda *tensors: torch.cat(tensors, dim=dim), *(vars(part)[name] for part in parts))

        indices, start = [], 0
        for part in parts:
            indices.append(part.final_index + upload([0, start], part.final_index.device))
            start += part.rewards.shape[1]
        return Rollout(
            **{name: joined(name, dim=1) for name in vars(parts[0]) if not name.startswith("final_")},
            final_observations=joined("final_observations", dim=0),
            final_index=torch.cat(indices),
        )

    def next_observations(self, group: str) -> Tensor:
        """What each step led to. After an ending, that is not the first observation of the next episode."""
        return self.observations[group][1:].index_put(tuple(self.final_index.T), self.final_observations[group])

    def map(self, change: Callable[[Tensor], Tensor]) -> "Rollout":
        return Rollout(**tree_map(change, vars(self)))

    def to(self, device: torch.device | str) -> "Rollout":
        return Rollout(**to_device(vars(self), torch.device(device)))

    def on_host(self) -> "Rollout":
        return Rollout(**to_host(vars(self), copy=False))
