"""Adam (Kingma and Ba 2015) with a clipped gradient, on all of a network's weights as one vector.

For networks this small, `torch.optim` spends longer in Python than on the arithmetic, and it imports
torch's compiler, which adds a second to every start.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

_BETAS, _EPSILON = (0.9, 0.999), 1e-8


class Adam:
    def __init__(self, network: nn.Module, learning_rate: float, max_norm: float) -> None:
        self.learning_rate, self._max_norm, self._steps = learning_rate, max_norm, 0
        self._parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
        self._weights = nn.utils.parameters_to_vector(self._parameters).detach()
        nn.utils.vector_to_parameters(self._weights, self._parameters)  # each is now a view of the vector
        self._mean, self._square = torch.zeros_like(self._weights), torch.zeros_like(self._weights)

    def gradient(self, loss: Tensor) -> Tensor:
        return torch.cat([part.flatten() for part in torch.autograd.grad(loss, self._parameters)])

    def step(self, gradient: Tensor) -> None:
        """A gradient that is not finite is passed over."""
        if not math.isfinite(norm := torch.linalg.vector_norm(gradient).item()):
            return
        gradient = gradient * min(1.0, self._max_norm / (norm + 1e-6))
        self._steps += 1
        self._mean.lerp_(gradient, 1 - _BETAS[0])
        self._square.lerp_(gradient.square(), 1 - _BETAS[1])
        mean_share, square_share = (1 - beta**self._steps for beta in _BETAS)  # the rest is their start at zero
        deviation = (self._square / square_share).sqrt_().add_(_EPSILON)
        self._weights.addcdiv_(self._mean, deviation, value=-self.learning_rate / mean_share)

    def state_dict(self) -> dict[str, Any]:
        """A copy, on the host."""
        mean, square = (moment.to("cpu", copy=True) for moment in (self._mean, self._square))
        return {"learning_rate": self.learning_rate, "steps": self._steps, "mean": mean, "square": square}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.learning_rate, self._steps = state["learning_rate"], state["steps"]
        self._mean.copy_(state["mean"])
        self._square.copy_(state["square"])
