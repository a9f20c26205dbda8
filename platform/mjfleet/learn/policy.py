"""A policy: observation groups and a state in, actions and a state out."""

import hashlib
import math
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from mjfleet.config import build, import_callable, plain
from mjfleet.errors import require
from mjfleet.learn.columns import action_limits, image_layouts
from mjfleet.learn.nn.cell import Cell
from mjfleet.learn.nn.encoder import ImageSpace
from mjfleet.learn.nn.networks import Network, NetworkCfg, Weights

_LOG_STD_RANGE = (math.log(1e-3), math.log(10.0))


@dataclass(frozen=True)
class Spaces:
    """The size of each observation group, and the number of actions."""

    observations: dict[str, int]
    actions: int
    action_limits: tuple[tuple[float, float], ...] = ()
    """For each action, if known: the range outside of which it changes nothing. It may be infinite."""
    control_period: float = 0.02  # s
    images: dict[str, ImageSpace] = field(default_factory=dict)
    """By their names among the observations, `GROUP/TERM`."""

    def images_of(self, group: str) -> dict[str, ImageSpace]:
        return {name: space for name, space in self.images.items() if name.startswith(f"{group}/")}

    @property
    def actor_and_critic(self) -> tuple[str, ...]:
        """The groups that they read. The critic's is the last, and is `actor` too if the task has no other."""
        return ("actor", "critic") if "critic" in self.observations else ("actor",)

    @staticmethod
    def of(interface: Mapping[str, Any]) -> "Spaces":
        sizes = {name: group["size"] for name, group in interface["observations"].items()}
        limits = action_limits(interface)
        images = {name: ImageSpace(tuple(x["shape"]), x["dtype"]) for name, x in image_layouts(interface).items()}
        return Spaces(sizes, len(limits), limits, interface["control_period"], images)


class Policy(nn.Module):
    """Subclasses are built as `cls(spaces, device, **settings)`, which is how a checkpoint brings one back."""

    groups: tuple[str, ...] = ("actor",)
    """The observation groups that it reads, and then any images."""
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
        require(bool(self.cfg.recurrent) == isinstance(self, RecurrentPolicy), "only a RecurrentPolicy is recurrent")
        inputs, images = spaces.observations["actor"], spaces.images_of("actor")
        Network.__init__(self, self.cfg, inputs, spaces.actions, device, self.cfg.remembered, images)
        self.groups = ("actor", *images)
        # Learned as a logarithm, so that no gradient step can make the deviation negative.
        self.log_std = nn.Parameter(torch.zeros(spaces.actions, device=device))

    def forward(self, observations: Mapping[str, Tensor], state: Tensor) -> tuple[Tensor, Tensor]:
        return self.head(self.trunk(self.encode(self.normalizer(observations["actor"]), observations))), state

    def settings(self) -> dict[str, Any]:
        return self.cfg.settings()

    @torch.no_grad()
    def bound_std(self) -> None:
        self.log_std.clamp_(*_LOG_STD_RANGE)


class RecurrentPolicy(MlpPolicy):
    """Its perceptron sees the observations, and what a GRU or an LSTM has kept of them and of earlier ones."""

    def __init__(self, spaces: Spaces, device: torch.device, **network: Any) -> None:
        super().__init__(spaces, device, **network)
        self.cell = Cell(str(self.cfg.recurrent), self.encoded_size, self.cfg.recurrent_size, device)
        self.state_size = self.cell.state_size

    def forward(self, observations: Mapping[str, Tensor], state: Tensor) -> tuple[Tensor, Tensor]:
        inputs = self.encode(self.normalizer(observations["actor"]), observations)
        state = self.cell(inputs, state)
        return self.head(self.trunk(torch.cat([inputs, state[:, : self.cell.size]], dim=1))), state

    def initialize(self, generator: torch.Generator, head_gain: float) -> None:
        super().initialize(generator, head_gain)
        self.cell.initialize(generator)


def gaussian_policy(cfg: NetworkCfg, spaces: Spaces, device: torch.device) -> MlpPolicy:
    return (RecurrentPolicy if cfg.recurrent else MlpPolicy)(spaces, device, **cfg.settings())


_BUILT_IN = {
    "mlp": "mjfleet.learn.policy.MlpPolicy",
    "recurrent": "mjfleet.learn.policy.RecurrentPolicy",
    "sequence": "mjfleet.learn.sequence.SequencePolicy",
    "squashed": "mjfleet.learn.sac.policy.SquashedPolicy",
}


def describe_policy(policy: Policy) -> dict[str, Any]:
    """What a checkpoint keeps of it, besides the weights."""
    path = plain(type(policy))
    name = next((name for name, known in _BUILT_IN.items() if known == path), path)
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
        name = description["func"]
        kind = pkgutil.resolve_name(_BUILT_IN[name]) if name in _BUILT_IN else import_callable(name)
        require(isinstance(kind, type) and issubclass(kind, Policy), f"{name} is no Policy class")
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
