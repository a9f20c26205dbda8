"""A policy whose actions are bounded."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from mjfleet.config import build
from mjfleet.learn.nn.networks import Network, NetworkCfg
from mjfleet.learn.policy import Policy, Spaces

_LOG_STD_RANGE = (-5.0, 0.5)  # before the tanh
_FIRST_STD = 0.5  # of the actions at the start, in their own unit
_MAX_START = 0.8  # of the range's half: further out, the tanh is too flat to learn in


class SquashedPolicy(Policy, Network):
    """An action is `centre + reach * tanh(u)`, where u is Gaussian, with a mean and a spread from a perceptron."""

    centre: Tensor
    reach: Tensor
    linear_outputs = False

    def __init__(self, spaces: Spaces, device: torch.device, **network: Any) -> None:
        self.cfg = build(NetworkCfg, network)
        Network.__init__(self, self.cfg, spaces.observations["actor"], spaces.actions, device)
        self.spread = nn.Linear(self.head.in_features, spaces.actions, device=device)
        self.register_buffer("centre", torch.zeros(spaces.actions, device=device))
        self.register_buffer("reach", torch.ones(spaces.actions, device=device))

    def forward(self, observations: Mapping[str, Tensor], state: Tensor) -> tuple[Tensor, Tensor]:
        return self.stretch(self.output(observations["actor"]).tanh()), state

    def settings(self) -> dict[str, Any]:
        return self.cfg.settings()

    def stretch(self, units: Tensor) -> Tensor:
        """From -1 to 1, to the actions' ranges."""
        return self.centre + self.reach * units

    def draw(self, features: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Actions from -1 to 1 and their log density, given the trunk's output and standard normal noise."""
        low, high = _LOG_STD_RANGE
        log_std = low + (high - low) * self.spread(features).sigmoid()
        drawn = self.head(features) + log_std.exp() * noise
        log_slope = 2 * (math.log(2) - drawn - functional.softplus(-2 * drawn))  # of tanh, and finite where that is 1
        log_density = -0.5 * noise.square() - 0.5 * math.log(2 * math.pi) - log_std - log_slope
        return drawn.tanh(), log_density.sum(dim=-1)

    @torch.no_grad()
    def start_within(self, limits: Tensor) -> None:
        """Take (actions, 2) limits, and act around zero, or as near to it as they allow."""
        self.centre.copy_(limits.mean(dim=1))
        self.reach.copy_(limits.diff(dim=1)[:, 0] / 2)
        self.head.bias.copy_((-self.centre / self.reach).clamp(-_MAX_START, _MAX_START).atanh())
        low, high = _LOG_STD_RANGE
        self.spread.weight.zero_()
        self.spread.bias.copy_((((_FIRST_STD / self.reach).clamp(0.05, 0.5).log() - low) / (high - low)).logit())
