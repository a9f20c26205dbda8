"""The perceptron that policies and critics are made of."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from mjfleet.config import plain
from mjfleet.errors import require
from mjfleet.learn.nn.encoder import FEATURES, Encoder, ImageSpace
from mjfleet.learn.nn.normalizer import Normalizer
from mjfleet.learn.peers import Peers
from mjfleet.transfers import to_host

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
    """A normalizer, an encoder for each image, and then a multilayer perceptron."""

    groups: tuple[str, ...] = ()
    """The observation group that it reads, if that is all. `train.init_from` then matches its inputs by name."""
    linear_outputs = True
    """Whether its outputs can be brought into other units by changing the last layer."""

    def __init__(
        self,
        cfg: NetworkCfg,
        inputs: int,
        outputs: int,
        device: torch.device,
        extra: int = 0,
        images: Mapping[str, ImageSpace] | None = None,
    ) -> None:
        """The perceptron reads the normalized inputs, the images' features, and then `extra` more."""
        super().__init__()
        self.images = dict(images or {})
        self.encoded_size = inputs + len(self.images) * FEATURES
        sizes = (self.encoded_size + extra, *cfg.hidden)
        self.normalizer = Normalizer(inputs, device)
        self.encoders = nn.ModuleList(
            Encoder(space, ACTIVATIONS[cfg.activation], device) for space in self.images.values()
        )
        self.trunk = nn.Sequential()
        for width_in, width_out in pairwise(sizes):
            self.trunk.extend([nn.Linear(width_in, width_out, device=device), ACTIVATIONS[cfg.activation]()])
        self.head = nn.Linear(sizes[-1], outputs, device=device)

    def output(self, observation: Tensor) -> Tensor:
        return self.head(self.trunk(self.normalizer(observation)))

    def encode(self, normalized: Tensor, observations: Mapping[str, Tensor], bf16: bool = False) -> Tensor:
        """The inputs, and the features of the same rows' images. Rows may have several axes."""
        if not self.images:
            return normalized
        with torch.autocast(normalized.device.type, torch.bfloat16, enabled=bf16):
            pairs = zip(self.images, self.encoders, strict=True)
            features = torch.cat([encoder(observations[name].flatten(0, -4)) for name, encoder in pairs], dim=1)
        return torch.cat([normalized, features.view(*normalized.shape[:-1], features.shape[1])], dim=-1)

    def observe(self, inputs: Tensor, images: Mapping[str, Tensor], peers: Peers) -> None:
        """Update the statistics of all that it reads."""
        self.normalizer.update(*peers.moments(inputs))
        for name, encoder in zip(self.images, self.encoders, strict=True):
            cast(Encoder, encoder).observe(images[name], peers)

    def features(self, inputs: Tensor, bf16: bool) -> Tensor:
        """The trunk's output, as float32: the three digits of bfloat16 are too few for an action's mean."""
        with torch.autocast(inputs.device.type, torch.bfloat16, enabled=bf16):
            return self.trunk(inputs).float()

    @torch.no_grad()
    def initialize(self, generator: torch.Generator, head_gain: float) -> None:
        """Draw the weights on the host, so that a seed gives the same ones on every device."""
        for layer in self.modules():
            if isinstance(layer, nn.Linear | nn.Conv2d) and layer.bias is not None:
                bound = (head_gain if layer is self.head else 1.0) * math.sqrt(3 / layer.weight[0].numel())
                layer.weight.copy_(
                    torch.empty(layer.weight.shape, device="cpu").uniform_(-bound, bound, generator=generator)
                )
                layer.bias.zero_()


def host_weights(network: nn.Module) -> Weights:
    return to_host(dict(network.state_dict()))
