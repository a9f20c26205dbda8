"""The perceptron that policies and critics are made of."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn

from mjfleet.errors import require
from mjfleet.learn.normalizer import Normalizer

Weights = dict[str, Tensor]

_ACTIVATIONS = {"silu": nn.SiLU, "elu": nn.ELU, "relu": nn.ReLU, "tanh": nn.Tanh}


@dataclass(frozen=True)
class NetworkCfg:
    hidden: tuple[int, ...] = (128, 128)
    activation: Literal["silu", "elu", "relu", "tanh"] = "silu"

    def __post_init__(self) -> None:
        require(all(size > 0 for size in self.hidden), "hidden sizes must be positive")


class Network(nn.Module):
    """A normalizer, then a multilayer perceptron."""

    groups: tuple[str, ...] = ()
    """The observation group that it reads, if that is all. `train.init_from` then matches its inputs by name."""

    def __init__(self, cfg: NetworkCfg, inputs: int, outputs: int, device: torch.device) -> None:
        super().__init__()
        sizes = (inputs, *cfg.hidden)
        self.normalizer = Normalizer(inputs, device)
        self.trunk = nn.Sequential()
        for width_in, width_out in pairwise(sizes):
            self.trunk.extend([nn.Linear(width_in, width_out, device=device), _ACTIVATIONS[cfg.activation]()])
        self.head = nn.Linear(sizes[-1], outputs, device=device)

    def output(self, observation: Tensor) -> Tensor:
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


def host_weights(network: nn.Module) -> Weights:
    return {name: value.to("cpu", copy=True) for name, value in network.state_dict().items()}
