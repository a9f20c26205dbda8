"""Muon (Jordan et al. 2024): a hidden layer's step is its momentum, with all singular values made about equal.

Directions that the gradient barely shows then learn as fast as the rest, so an update needs fewer epochs.
"""

from collections.abc import Iterable
from itertools import accumulate

import torch
from torch import Tensor, nn

from mjfleet.learn.nn.adam import BETAS, Adam

_QUINTIC = (3.4445, -4.775, 2.0315)  # the paper's, which lifts small singular values fastest
_ITERATIONS = 3  # the paper's five learn no faster here
_MOMENTUM = 0.7  # each round brings another objective, so old gradients count for little
_SIZE = 0.8  # the root mean square of a fully orthogonal step, in learning rates


class Muon(Adam):
    """Adam moves all that is not in `matrices`. Both keep the same state."""

    def __init__(self, network: nn.Module, learning_rate: float, max_norm: float, matrices: Iterable[Tensor]) -> None:
        super().__init__(network, learning_rate, max_norm)
        chosen, ends = set(matrices), accumulate(parameter.numel() for parameter in self._parameters)
        self._matrices = [
            (slice(end - parameter.numel(), end), parameter.shape)
            for parameter, end in zip(self._parameters, ends, strict=True)
            if parameter in chosen
        ]
        self._rate_factors = torch.ones_like(self._mean)
        for place, _ in self._matrices:
            self._rate_factors[place] = (1 - _MOMENTUM) / (1 - BETAS[0])

    def _average(self, gradient: Tensor, rate: Tensor) -> None:
        self._mean.lerp_(gradient, rate * self._rate_factors)

    def _move(self, gradient: Tensor, rate: Tensor, mean_share: Tensor, deviation: Tensor) -> None:
        direction = self._mean / mean_share / deviation
        ahead = self._mean.lerp(gradient, 1 - _MOMENTUM)  # Nesterov's momentum
        for place, shape in self._matrices:
            direction[place].view(shape).copy_(orthogonalized(ahead[place].view(shape))).mul_(_SIZE * max(shape) ** 0.5)
        self._weights.add_(direction.mul_(rate))


def orthogonalized(matrix: Tensor) -> Tensor:
    """By Newton-Schulz iterations. Unlike an SVD, they are only matrix products, and never wait for a GPU."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalized(matrix.T).T
    (a, b, c), x = _QUINTIC, matrix / (matrix.norm() + 1e-12)
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = x.addmm(gram.addmm(gram, gram, beta=b, alpha=c), x, beta=a)
    return x
