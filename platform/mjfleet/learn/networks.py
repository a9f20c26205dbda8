"""The policy and the critic."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn

from mjfleet.errors import require
from mjfleet.learn.normalizer import Normalizer

Weights = dict[str, Tensor]

_ACTIVATIONS = {"silu": nn.SiLU, "elu": nn.ELU, "relu": nn.ReLU, "tanh": nn.Tanh}
_LOG_STD_RANGE = (math.log(1e-3), math.log(10.0))


@dataclass(frozen=True)
class NetworkCfg:
    hidden: tuple[int, ...] = (128, 128)
    activation: Literal["silu", "elu", "relu", "tanh"] = "silu"

    def __post_init__(self) -> None:
        require(all(size > 0 for size in self.hidden), "hidden sizes must be positive")


class Network(nn.Module):
    """A normalizer, then a multilayer perceptron."""

    def __init__(self, cfg: NetworkCfg, inputs: int, outputs: int, device: torch.device) -> None:
        super().__init__()
        sizes = (inputs, *cfg.hidden)
        self.normalizer = Normalizer(inputs, device)
        self.trunk = nn.Sequential()
        for width_in, width_out in pairwise(sizes):
            self.trunk.extend([nn.Linear(width_in, width_out, device=device), _ACTIVATIONS[cfg.activation]()])
        self.head = nn.Linear(sizes[-1], outputs, device=device)

    def forward(self, observation: Tensor) -> Tensor:
        return self.head(self.trunk(self.normalizer(observation)))

    @torch.no_grad()
    def initialize(self, generator: torch.Generator, head_gain: float) -> None:
        """Draw the weights on the host, so that a seed gives the same ones on every device."""
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                bound = (head_gain if layer is self.head else 1.0) * math.sqrt(3 / layer.in_features)
                layer.weight.copy_(
                    torch.empty(layer.weight.shape, device="cpu").uniform_(-bound, bound, generator=generator)
                )
                layer.bias.zero_()


class Policy(Network):
    """A Gaussian over actions. Calling it gives the mean."""

    def __init__(self, cfg: NetworkCfg, inputs: int, outputs: int, device: torch.device) -> None:
        super().__init__(cfg, inputs, outputs, device)
        # Learned as a logarithm, so that no gradient step can make the deviation negative.
        self.log_std = nn.Parameter(torch.zeros(outputs, device=device))

    @torch.no_grad()
    def bound_std(self) -> None:
        self.log_std.clamp_(*_LOG_STD_RANGE)


def log_prob(action: Tensor, mean: Tensor, log_std: Tensor) -> Tensor:
    """The log density of a diagonal Gaussian, less the constant that cancels in every ratio."""
    return -0.5 * ((action - mean) / log_std.exp()).square().sum(dim=-1) - log_std.sum()


@torch.no_grad()
def kl_divergence(old_mean: Tensor, old_log_std: Tensor, mean: Tensor, log_std: Tensor) -> Tensor:
    """KL(old, new) between diagonal Gaussians, averaged over the samples."""
    spread = (2 * old_log_std).exp() + (old_mean - mean).square().mean(dim=0)
    return (log_std - old_log_std + spread / (2 * (2 * log_std).exp()) - 0.5).sum()


def host_weights(network: nn.Module) -> Weights:
    return {name: value.to("cpu", copy=True) for name, value in network.state_dict().items()}


def weights_sha256(weights: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].numpy().tobytes())
    return digest.hexdigest()
