"""Adam (Kingma and Ba 2015) with a clipped gradient, on all of a network's weights as one vector.

For networks this small, `torch.optim` spends longer in Python than on the arithmetic, and it imports
torch's compiler, which adds a second to every start.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mjfleet.transfers import to_host

BETAS, _EPSILON = (0.9, 0.999), 1e-8


class Adam:
    def __init__(self, network: nn.Module, learning_rate: float, max_norm: float) -> None:
        self._max_norm = max_norm
        self._parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
        self._weights = nn.utils.parameters_to_vector(self._parameters).detach()
        nn.utils.vector_to_parameters(self._weights, self._parameters)  # each is now a view of the vector
        self._mean, self._square = torch.zeros_like(self._weights), torch.zeros_like(self._weights)
        # These are tensors, so that a step never waits for the device.
        self.learning_rate = torch.tensor(learning_rate, dtype=torch.float64, device=self._weights.device)
        self._steps, self._betas = torch.zeros_like(self.learning_rate), self.learning_rate.new_tensor(BETAS)

    def gradient(self, loss: Tensor) -> Tensor:
        return torch.cat([part.flatten() for part in torch.autograd.grad(loss, self._parameters)])

    def step(self, gradient: Tensor) -> None:
        """A gradient that is not finite is passed over."""
        norm = torch.linalg.vector_norm(gradient).double()
        sound = norm.isfinite()
        gradient = gradient.where(sound, 0.0).mul_((self._max_norm / (norm + 1e-6)).clamp_(max=1).nan_to_num_())
        self._steps += sound
        mean_rate, square_rate = (sound * (1 - self._betas)).float()
        self._average(gradient, mean_rate)
        self._square.lerp_(gradient.square(), square_rate)
        mean_share, square_share = 1 - self._betas ** self._steps.clamp(min=1)  # the rest is their start at zero
        deviation = (self._square / square_share).sqrt_().add_(_EPSILON)
        self._move(gradient, sound * -self.learning_rate, mean_share, deviation)

    def _average(self, gradient: Tensor, rate: Tensor) -> None:
        self._mean.lerp_(gradient, rate)

    def _move(self, gradient: Tensor, rate: Tensor, mean_share: Tensor, deviation: Tensor) -> None:
        self._weights.addcdiv_(self._mean * (rate / mean_share), deviation)

    def tensors(self) -> dict[str, Tensor]:
        return {"learning_rate": self.learning_rate, "steps": self._steps, "mean": self._mean, "square": self._square}

    def state_dict(self) -> dict[str, Any]:
        """A copy, on the host."""
        return host_state({}, [self])["optimizers"][0]

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.learning_rate.fill_(state["learning_rate"])
        self._steps.fill_(state["steps"])
        self._mean.copy_(state["mean"])
        self._square.copy_(state["square"])


def host_state(networks: Mapping[str, nn.Module], optimizers: Iterable[Adam]) -> dict[str, Any]:
    """A copy of each network under its name, and of the optimizers under `optimizers`, after one wait."""
    weights = {name: dict(network.state_dict()) for name, network in networks.items()}
    weights, moments = to_host((weights, [optimizer.tensors() for optimizer in optimizers]))
    saved = [item | {"learning_rate": item["learning_rate"].item(), "steps": int(item["steps"])} for item in moments]
    return weights | {"optimizers": saved}


def load_state(networks: Mapping[str, nn.Module], optimizers: Iterable[Adam], state: Mapping[str, Any]) -> None:
    for name, network in networks.items():
        network.load_state_dict(state[name])
    for optimizer, saved in zip(optimizers, state["optimizers"], strict=True):
        optimizer.load_state_dict(saved)
