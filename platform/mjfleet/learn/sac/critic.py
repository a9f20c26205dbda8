"""Two estimates of the distribution of an action's return (Bellemare et al. 2017), and their slow copies."""

import copy
import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from mjfleet.learn.nn.networks import ACTIVATIONS, NetworkCfg
from mjfleet.learn.nn.normalizer import Normalizer

_HEAD_GAIN = 0.1
_ATOMS = 51
_REACH = 64.0  # of the outermost, in the unit of scaled rewards


class TwinPerceptron(nn.Module):
    """Two of the same shape, computed in one product. Layer norm keeps their values bounded on actions never tried."""

    def __init__(self, cfg: NetworkCfg, inputs: int, generator: torch.Generator, device: torch.device) -> None:
        super().__init__()
        self.activation, self.weights, self.biases = (
            ACTIVATIONS[cfg.activation](),
            nn.ParameterList(),
            nn.ParameterList(),
        )
        for layer, (width_in, width_out) in enumerate(pairwise((inputs, *cfg.hidden, _ATOMS))):
            bound = (_HEAD_GAIN if layer == len(cfg.hidden) else 1.0) * math.sqrt(3 / width_in)
            drawn = torch.empty(2, width_in, width_out, device="cpu").uniform_(-bound, bound, generator=generator)
            self.weights.append(drawn.to(device))
            self.biases.append(torch.zeros(2, 1, width_out, device=device))

    def forward(self, inputs: Tensor, hidden_type: torch.dtype = torch.float32) -> Tensor:
        """(2, rows, atoms) logits."""
        *hidden, (head, head_bias) = zip(self.weights, self.biases, strict=True)
        features = inputs.to(hidden_type).expand(2, -1, -1)
        for weight, bias in hidden:
            features = torch.baddbmm(bias.to(hidden_type), features, weight.to(hidden_type))
            features = self.activation(functional.layer_norm(features, features.shape[-1:]))
        return torch.baddbmm(head_bias, features.float(), head)


class Critic(nn.Module):
    def __init__(
        self, cfg: NetworkCfg, inputs: int, actions: int, generator: torch.Generator, device: torch.device
    ) -> None:
        super().__init__()
        self.normalizer, self.rewards = Normalizer(inputs, device), Normalizer(1, device)
        self.online = TwinPerceptron(cfg, inputs + actions, generator, device)
        self.target = copy.deepcopy(self.online).requires_grad_(False)
        even = torch.linspace(-1, 1, _ATOMS, device=device)
        self.atoms = _REACH * even * even.abs()
        """They are densest near zero, so that small values are as well resolved as large ones."""
        for twins in (self.online, self.target):
            twins.biases[-1].data -= (self.atoms.abs() + 1).log() * 2  # at first, large returns are unlikely

    def mean(self, logits: Tensor) -> Tensor:
        return logits.softmax(dim=-1) @ self.atoms

    def project(self, values: Tensor, chances: Tensor) -> Tensor:
        """A distribution on the atoms with the same mean: each value's chance is shared by the two around it."""
        values = values.clamp(-_REACH, _REACH)
        place = ((values.abs() / _REACH).sqrt().copysign(values) + 1) * ((_ATOMS - 1) / 2)
        below = place.long().clamp(max=_ATOMS - 2)
        low, high = (self.atoms.take(index) for index in (below, below + 1))
        upper = chances * (values - low) / (high - low)
        return torch.zeros_like(chances).scatter_add_(1, below, chances - upper).scatter_add_(1, below + 1, upper)

    @torch.no_grad()
    def follow(self, share: float) -> None:
        """Move the target toward the online networks."""
        for slow, fast in zip(self.target.parameters(), self.online.parameters(), strict=True):
            slow.lerp_(fast, share)
