"""A second task for a recurrent policy's memory."""

import torch
from torch import Tensor, nn

from mjfleet.learn.nn.normalizer import Normalizer

_MAX_CHANGE = 5.0  # deviations; a new command is a jump that nothing foretells


class Forecast(nn.Module):
    """Predicts how the observations change in the next step, from what the policy remembers and from its action.

    Rewards alone teach a memory slowly. This teaches it velocities and the like within a few updates.
    """

    def __init__(self, remembered: int, actions: int, observations: int, device: torch.device) -> None:
        super().__init__()
        self._remembered, self.normalizer = remembered, Normalizer(observations, device)
        self.layer = nn.Linear(remembered + actions, observations, device=device)

    def loss(self, trunk_inputs: Tensor, actions: Tensor, changes: Tensor) -> Tensor:
        predicted = self.layer(torch.cat([trunk_inputs[:, -self._remembered :], actions], dim=1))
        return (predicted - self.normalizer(changes).clamp(-_MAX_CHANGE, _MAX_CHANGE)).square().mean()
