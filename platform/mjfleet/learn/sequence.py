"""A policy that plays a fixed sequence of actions."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mjfleet.learn.policy import Policy, Spaces


class SequencePolicy(Policy):
    """Straight lines between `knots` that span `steps`, and then the last knot. Its state counts the steps."""

    state_size = 1
    actions: Tensor
    """(sequences, knots, actions): one sequence for all worlds, or one for each."""

    def __init__(self, spaces: Spaces, device: torch.device, knots: int, steps: int, sequences: int = 1) -> None:
        super().__init__()
        self._settings, self._knots_per_step = (
            {"knots": knots, "steps": steps, "sequences": sequences},
            (knots - 1) / max(1, steps - 1),
        )
        self.register_buffer("actions", torch.zeros(sequences, knots, spaces.actions, device=device))
        self._numbers = torch.arange(knots, dtype=torch.float32, device=device)

    def forward(self, observations: Mapping[str, Tensor], state: Tensor) -> tuple[Tensor, Tensor]:
        place = (state * self._knots_per_step).clamp(max=self._settings["knots"] - 1)
        shares = (1 - (place - self._numbers.to(state.device)).abs()).clamp(min=0)
        unused = observations["actor"][:, :1] * 0  # which keeps the input in an export
        return (shares[..., None] * self.actions).sum(dim=1) + unused, state + 1

    def settings(self) -> dict[str, Any]:
        return self._settings
