"""Distillation as in DAgger (Ross et al. 2011): the student acts, and a teacher says what it would have done."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import require, require_positive, within
from mjfleet.learn.algorithm import Algorithm, Exploration, Learner, Lookup, uses_bf16
from mjfleet.learn.nn.adam import Adam
from mjfleet.learn.nn.networks import NetworkCfg
from mjfleet.learn.policy import MlpPolicy, Policy, Spaces, gaussian_policy
from mjfleet.learn.rollout import Rollout
from mjfleet.learn.samples import Samples, with_shares
from mjfleet.learn.teacher import Teacher

log = logging.getLogger(__name__)

_MAX_DEPARTURE = 3.0  # from the teacher's action. A raw student that sees its last action could otherwise run away


@dataclass(frozen=True)
class DistillCfg(Algorithm):
    teacher: str | None = None
    """A run's folder, a checkpoint file or a URL."""
    teacher_group: str | None = None
    """The observation group that it reads. By default the first that has all its terms."""
    trust: tuple[str, ...] = ()
    """The modules of a teacher's policy class of your own."""
    actor: NetworkCfg = field(default_factory=NetworkCfg)
    std: float = 0.1
    """Of the noise on the student's actions. PPO goes on from the student with this spread."""
    steps: int = 16
    """Control steps that each world takes in a round."""
    epochs: int = 3
    minibatches: int = 8
    learning_rate: float = 2e-3
    max_grad_norm: float = 1.0
    device: Literal["auto", "cpu", "cuda"] = "auto"
    bf16: bool | None = None

    fixed = ("actor", "std", "learning_rate")
    loaded: ClassVar[Teacher]

    def __post_init__(self) -> None:
        require_positive(self, "std", "steps", "epochs", "minibatches", "learning_rate", "max_grad_norm")

    def prepared(self, lookup: Lookup) -> Self:
        with within("algo.teacher"):
            teacher = Teacher(*lookup.policy(str(self.teacher), self.trust), lookup.interface, self.teacher_group)
        log.info("The teacher reads the observation group %s.", " and ".join(teacher.sources))
        return self.holding(loaded=teacher)

    def fixed_settings(self) -> dict[str, Any]:
        return super().fixed_settings() | {"teacher's weights": self.loaded.sha256}

    def check(self, spaces: Spaces, num_envs: int) -> None:
        require(self.teacher, "give algo.teacher=RUN, the run whose policy the student imitates")
        samples = num_envs * self.steps
        require(samples >= self.minibatches, f"{samples} samples a round cannot fill algo.minibatches")

    def learner(self, spaces: Spaces, seed: int, device: torch.device) -> "Student":
        return Student(self, spaces, seed, device)

    def own_state_size(self, policy: Policy) -> int:
        return self.loaded.state_size

    def explore(
        self, policy: Policy, observations: Mapping[str, Tensor], state: Tensor, normal: Callable[[int], Tensor]
    ) -> Exploration:
        mean, ours = policy(observations, state[:, : policy.state_size])
        labels, teachers = self.loaded(observations, state[:, policy.state_size :])
        # The teacher takes the first round, so that the student's normalizer starts from what a good policy sees.
        has_learned = cast(MlpPolicy, policy).normalizer.count.any()
        mean = mean.where(has_learned, labels).clamp(labels - _MAX_DEPARTURE, labels + _MAX_DEPARTURE)
        actions = mean + self.std * normal(mean.shape[1])
        return Exploration(actions, torch.cat([ours, teachers], dim=1), {"labels": labels})


class Student(Learner):
    policy: MlpPolicy

    def __init__(self, cfg: DistillCfg, spaces: Spaces, seed: int, device: torch.device) -> None:
        self.cfg, self._device = cfg, device
        self.policy = gaussian_policy(cfg.actor, spaces, device)
        self.policy.initialize(torch.Generator().manual_seed(seed), head_gain=0.01)
        self.policy.log_std.requires_grad_(False).fill_(math.log(cfg.std))
        self.optimizer = Adam(self.policy, cfg.learning_rate, cfg.max_grad_norm)

    def update(self, rollout: Rollout, lagged: bool = False) -> dict[str, float]:
        cfg, policy, rollout = self.cfg, self.policy, rollout.to(self._device)
        seen, bf16 = (
            {name: rollout.observations[name][:-1][rollout.valid] for name in policy.groups},
            uses_bf16(cfg.bf16, self._device),
        )
        policy.observe(seen["actor"], seen, self.peers)
        samples = Samples(policy, rollout, cfg.minibatches, bf16)
        labels, losses = samples.of(rollout.extras["labels"]), []
        random = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
        for rows, share in with_shares(samples.shuffled(random, cfg.epochs, cfg.minibatches), self.peers):
            actions = policy.head(policy.features(samples.trunk_inputs(rows), bf16))
            loss = share * (actions - labels[rows]).square().mean()
            losses.append(loss.detach().clone())
            self.peers.sum(losses[-1], gradient := self.optimizer.gradient(loss))
            self.optimizer.step(gradient)
        # Of the first epoch, in which each sample is new to the student.
        return {"learn/imitation_loss": torch.stack(losses[: cfg.minibatches]).mean().item()}
