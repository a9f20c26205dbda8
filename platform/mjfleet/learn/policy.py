"""A policy: observation groups and a state in, actions and a state out."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from mjfleet.config import build, import_callable, plain
from mjfleet.errors import require
from mjfleet.learn.networks import Network, NetworkCfg, Weights

_LOG_STD_RANGE = (math.log(1e-3), math.log(10.0))


@dataclass(frozen=True)
class Spaces:
    """The size of each observation group, and the number of actions."""

    observations: dict[str, int]
    actions: int

    @staticmethod
    def of(interface: Mapping[str, Any]) -> "Spaces":
        sizes = {name: group["size"] for name, group in interface["observations"].items()}
        return Spaces(sizes, sum(len(term["labels"]) for term in interface["actions"]))


class Policy(nn.Module):
    """Subclasses are built as `cls(spaces, device, **settings)`, which is how a checkpoint brings one back."""

    groups: tuple[str, ...] = ("actor",)
    """The observation groups that it reads."""
    state_size: int = 0
    """How many numbers it carries from step to step. They are zero at the start of an episode."""

    def forward(self, observations: Mapping[str, Tensor], state: Tensor) -> tuple[Tensor, Tensor]:
        """(worlds, actions) without exploration, and the next (worlds, state_size) state."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """The keyword arguments that it was built with, as plain data."""
        return {}


class MlpPolicy(Policy, Network):
    """A Gaussian over actions, whose mean is a perceptron's output."""

    def __init__(self, spaces: Spaces, device: torch.device, **network: Any) -> None:
        """`network` has the keys of `NetworkCfg`."""
        self.cfg = build(NetworkCfg, network)
        Network.__init__(self, self.cfg, spaces.observations["actor"], spaces.actions, device)
        # Learned as a logarithm, so that no gradient step can make the deviation negative.
        self.log_std = nn.Parameter(torch.zeros(spaces.actions, device=device))

    def forward(self, observations: Mapping[str, Tensor], state: Tensor) -> tuple[Tensor, Tensor]:
        return self.output(observations["actor"]), state

    def settings(self) -> dict[str, Any]:
        return plain(self.cfg)

    @torch.no_grad()
    def bound_std(self) -> None:
        self.log_std.clamp_(*_LOG_STD_RANGE)


_BUILT_IN: dict[str, type[Policy]] = {"mlp": MlpPolicy}


def describe_policy(policy: Policy) -> dict[str, Any]:
    """What a checkpoint keeps of it, besides the weights."""
    name = next((name for name, kind in _BUILT_IN.items() if type(policy) is kind), plain(type(policy)))
    return {"func": name, "settings": plain(policy.settings())}


@dataclass
class StoredPolicy:
    """All that it takes to act, in a form that can travel to an actor."""

    kind: type[Policy]
    settings: dict[str, Any]
    spaces: Spaces
    weights: Weights

    @staticmethod
    def of(description: Mapping[str, Any], spaces: Spaces, weights: Weights) -> "StoredPolicy":
        kind = _BUILT_IN.get(description["func"]) or import_callable(description["func"])
        require(isinstance(kind, type) and issubclass(kind, Policy), f"{description['func']} is no Policy class")
        assert isinstance(kind, type)
        return StoredPolicy(kind, description["settings"], spaces, weights)

    def on(self, device: torch.device) -> Policy:
        policy = self.kind(self.spaces, device, **self.settings)
        policy.load_state_dict(self.weights)
        return policy.requires_grad_(False).eval()


class RunningPolicy:
    """A policy with its state, which it updates in place."""

    def __init__(self, policy: Policy, state: Tensor) -> None:
        self.policy, self.state = policy, state

    @torch.no_grad()
    def __call__(self, observations: Mapping[str, Tensor]) -> Tensor:
        actions, state = self.policy(observations, self.state)
        self.state.copy_(state)
        return actions


def weights_sha256(weights: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].numpy().tobytes())
    return digest.hexdigest()
