"""The keys of `algo=sac`, and how its shards act."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, cast

import torch
from torch import Tensor

from mjfleet.errors import ConfigError, require, require_positive
from mjfleet.learn.algorithm import Algorithm, Exploration
from mjfleet.learn.nn.networks import NetworkCfg
from mjfleet.learn.policy import Policy, Spaces
from mjfleet.learn.sac.learner import Sac
from mjfleet.learn.sac.policy import SquashedPolicy
from mjfleet.learn.sac.transitions import Transitions


@dataclass(frozen=True)
class SacCfg(Algorithm):
    actor: NetworkCfg = field(default_factory=NetworkCfg)
    critic: NetworkCfg = field(default_factory=NetworkCfg)
    steps: int = 2
    """Control steps that each world takes in a round."""
    batch_size: int = 256
    replay_ratio: float = 16.0
    """How often a sample is learned from, on average. The time of a run is nearly proportional to it."""
    replay_size: int = 250_000
    """Samples, of all learners together."""
    warm_up: int = 4000
    """Samples that are collected before the first update."""
    actor_every: int = 2
    """Updates of the critic for each one of the policy."""
    learning_rate: float = 2e-3
    gamma: float | None = None
    """By default 0.97 for each step, or for each 20 ms if steps are shorter."""
    n_step: int = 1
    """How many rewards a target adds up. The end of a round cuts that short."""
    tau: float = 0.05
    """How far the target critic follows in each update."""
    pessimistic: bool = False
    """Go by the lower of the two critics, and not by their mean."""
    target_std: float = 0.15
    """The temperature keeps the entropy at that of a Gaussian with this spread, where the action's range is 2 wide."""
    max_action: float = 1.5
    """Bounds the actions that the task does not bound more tightly."""
    symmetry: bool = False
    """Mirror half of each batch."""
    device: Literal["auto", "cpu", "cuda"] = "auto"
    bf16: bool | None = None
    """Run the hidden layers in bfloat16 while learning. By default, on CPUs that have instructions for it."""

    fixed = ("actor", "critic", "learning_rate", "gamma", "n_step", "max_action")

    def __post_init__(self) -> None:
        counts = ("steps", "batch_size", "replay_size", "actor_every", "n_step")
        require_positive(self, *counts, "replay_ratio", "learning_rate", "target_std", "max_action")
        require(0 <= (self.gamma or 0) < 1 and 0 < self.tau <= 1, "gamma must be within [0, 1), and tau within (0, 1]")
        require(0 <= self.warm_up <= self.replay_size, "warm_up must be from 0 to replay_size")
        require(self.target_std < 0.48, "target_std must be under 0.48, which is the entropy of uniform actions")
        require(self.n_step <= self.steps, f"n_step={self.n_step} needs rounds of at least as many steps")
        require(
            not (self.actor.recurrent or self.critic.recurrent),
            "sac has no recurrent networks. Use algo=ppo or algo=distill, or give the observation group a history.",
        )

    def check(self, spaces: Spaces, num_envs: int) -> None:
        for name in [name for group in spaces.actor_and_critic for name in spaces.images_of(group)]:
            raise ConfigError(f"sac reads no images, and {name} is one. Use algo=ppo or algo=distill.")
        samples = num_envs * self.steps
        require(samples <= self.replay_size, f"algo.replay_size cannot hold the {samples:,} samples of one round")

    def replay_bytes(self, spaces: Spaces) -> int:
        observations = sum(spaces.observations[name] for name in spaces.actor_and_critic)
        return 4 * self.replay_size * sum(Transitions.widths(observations, spaces.actions))

    def learner(self, spaces: Spaces, seed: int, device: torch.device) -> Sac:
        return Sac(self, spaces, seed, device)

    def explore(
        self, policy: Policy, observations: Mapping[str, Tensor], state: Tensor, normal: Callable[[int], Tensor]
    ) -> Exploration:
        policy = cast(SquashedPolicy, policy)
        units, _ = policy.draw(policy.trunk(policy.normalizer(observations["actor"])), normal(len(policy.reach)))
        return Exploration(policy.stretch(units), state)

    def groups(self, policy: Policy, spaces: Spaces) -> tuple[str, ...]:
        return spaces.actor_and_critic
