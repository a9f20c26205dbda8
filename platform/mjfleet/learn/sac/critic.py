"""Two estimates of an action's value, and their slowly following copies."""

import copy
import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from mjfleet.learn.nn.networks import ACTIVATIONS, NetworkCfg
from mjfleet.learn.nn.normalizer import Normalizer

_HEAD_GAIN = 0.1


class TwinPerceptron(nn.Module):
    """Two of the same shape, computed in one product. Layer norm keeps their values bounded on actions never tried."""

    def __init__(self, cfg: NetworkCfg, inputs: int, generator: torch.Generator, device: torch.device) -> None:
        super().__init__()
        self.activation, self.weights, self.biases = (
            ACTIVATIONS[cfg.activation](),
            nn.ParameterList(),
            nn.ParameterList(),
        )
        for layer, (width_in, width_out) in enumerate(pairwise((inputs, *cfg.hidden, 1))):
            bound = (_HEAD_GAIN if layer == len(cfg.hidden) else 1.0) * math.sqrt(3 / width_in)
            drawn = torch.empty(2, width_in, width_out, device="cpu").uniform_(-bound, bound, generator=generator)
            self.weights.append(drawn.to(device))
            self.biases.append(torch.zeros(2, 1, width_out, device=device))

    def forward(self, inputs: Tensor, hidden_type: torch.dtype = torch.float32) -> Tensor:
        """(2, rows)."""
        *hidden, (head, head_bias) = zip(self.weights, self.biases, strict=True)
        features = inputs.to(hidden_type).expand(2, -1, -1)
        for weight, bias in hidden:
            features = torch.baddbmm(bias.to(hidden_type), features, weight.to(hidden_type))
            features = self.activation(functional.layer_norm(features, features.shape[-1:]))
        return torch.baddbmm(head_bias, features.float(), head)[..., 0]


class Critic(nn.Module):
    def __init__(
        self, cfg: NetworkCfg, inputs: int, actions: int, generator: torch.Generator, device: torch.device
    ) -> None:
        super().__init__()
        self.normalizer, self.rewards = Normalizer(inputs, device), Normalizer(1, device)
        self.online = TwinPerceptron(cfg, inputs + actions, generator, device)
        self.target = copy.deepcopy(self.online).requires_grad_(False)

    @torch.no_grad()
    def follow(self, share: float) -> None:
        """Move the target toward the online networks."""
        for slow, fast in zip(self.target.parameters(), self.online.parameters(), strict=True):
            slow.lerp_(fast, share)
