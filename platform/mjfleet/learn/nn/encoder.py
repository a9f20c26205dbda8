"""A small convolutional network that turns an image into a vector."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mjfleet.learn.nn.normalizer import Normalizer
from mjfleet.learn.peers import Peers

FEATURES = 64  # of each image

_CHANNELS = (16, 32)  # of the first layer, and of all later ones
_LAST_SIDE = 8  # pixels. Each layer halves the image, until it is no larger than this


class ImageSpace(NamedTuple):
    shape: tuple[int, ...]
    """Channels, height and width."""
    dtype: str
    """`uint8`, whose 255 stands for 1, or `float16`."""


class Encoder(nn.Module):
    """It does not pool, since where a thing is matters more to a robot than what it is."""

    def __init__(self, space: ImageSpace, activation: type[nn.Module], device: torch.device) -> None:
        super().__init__()
        channels, *sides = space.shape
        self._unit = 1 / 255 if space.dtype == "uint8" else 1.0
        self.normalizer, self.layers = Normalizer(channels, device), nn.Sequential()
        while not self.layers or max(sides) > _LAST_SIDE:
            more = _CHANNELS[bool(self.layers)]
            self.layers.extend([nn.Conv2d(channels, more, 3, stride=2, padding=1, device=device), activation()])
            channels, sides = more, [math.ceil(side / 2) for side in sides]
        self.layers.extend([nn.Flatten(), nn.Linear(channels * math.prod(sides), FEATURES, device=device)])
        self.layers.append(nn.LayerNorm(FEATURES, elementwise_affine=False))  # to the size of normalized vectors

    def forward(self, images: Tensor) -> Tensor:
        """From (rows, channels, height, width) to (rows, features)."""
        return self.layers(self.normalizer(self._pixels(images)).permute(0, 3, 1, 2)).float()

    def observe(self, images: Tensor, peers: Peers) -> None:
        """Update each channel's statistics."""
        self.normalizer.update(*peers.moments(self._pixels(images).flatten(0, 2)))

    def _pixels(self, images: Tensor) -> Tensor:
        return images.permute(0, 2, 3, 1).float() * self._unit
