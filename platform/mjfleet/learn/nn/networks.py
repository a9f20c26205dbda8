"""The perceptron that policies and critics are made of."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import torch
from torch import Tensor, nn

from mjfleet.config import plain
from mjfleet.errors import require
from mjfleet.learn.nn.normalizer import Normalizer

Weights = dict[str, Tensor]

ACTIVATIONS = {"silu": nn.SiLU, "elu": nn.ELU, "relu": nn.ReLU, "tanh": nn.Tanh}


@dataclass(frozen=True)
class NetworkCfg:
    hidden: tuple[int, ...] = (128, 128)
    activation: Literal["silu", "elu", "relu", "tanh"] = "silu"
    recurrent: Literal["gru", "lstm"] | None = None
    """For a policy: a layer of memory, whose output the perceptron gets beside the observations."""
    recurrent_size: int = 64

    def __post_init__(self) -> None:
        require(all(size > 0 for size in self.hidden), "hidden sizes must be positive")
        require(self.recurrent_size > 0, "recurrent_size must be positive")
        require(self.recurrent or self.recurrent_size == NetworkCfg.recurrent_size, "recurrent_size needs recurrent")

    @property
    def remembered(self) -> int:
        """How many numbers the layer of memory puts out."""
        return self.recurrent_size if self.recurrent else 0

    def settings(self) -> dict[str, Any]:
        """The keys that apply, as plain data."""
        return {key: value for key, value in plain(self).items() if self.recurrent or not key.startswith("recurrent")}


class Network(nn.Module):
    """A normalizer, then a multilayer perceptron."""

    groups: tuple[str, ...] = ()
    """The observation group that it reads, if that is all. `train.init_from` then matches its inputs by name."""
    linear_outputs = True
    """Whether its outputs can be brought into other units by changing the last layer."""

    def __init__(self, cfg: NetworkCfg, inputs: int, outputs: int, device: torch.device, extra: int = 0) -> None:
        """The perceptron has `extra` inputs after the normalized ones."""
        super().__init__()
        sizes = (inputs + extra, *cfg.hidden)
        self.normalizer = Normalizer(inputs, device)
        self.trunk = nn.Sequential()
        for width_in, width_out in pairwise(sizes):
            self.trunk.extend([nn.Linear(width_in, width_out, device=device), ACTIVATIONS[cfg.activation]()])
        self.head = nn.Linear(sizes[-1], outputs, device=device)

    def output(self, observation: Tensor) -> Tensor:
        return self.head(self.trunk(self.normalizer(observation)))

    def features(self, inputs: Tensor, bf16: bool) -> Tensor:
        """The trunk's output, as float32: the three digits of bfloat16 are too few for an action's mean."""
        with torch.autocast(inputs.device.type, torch.bfloat16, enabled=bf16):
            return self.trunk(inputs).float()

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
