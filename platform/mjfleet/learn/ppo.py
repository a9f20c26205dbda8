"""Proximal policy optimization (Schulman et al. 2017)."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import RunError, require
from mjfleet.learn.adam import Adam
from mjfleet.learn.networks import Network, NetworkCfg, Policy, host_weights, kl_divergence, log_prob
from mjfleet.learn.peers import Peers
from mjfleet.learn.rollout import Rollout, advantages

_LEARNING_RATES = (1e-5, 1e-2)  # the adaptive rate stays within these
_MAX_IMPORTANCE = 2.0  # bounds the variance that lagged samples add

Minibatches = Sequence[tuple[Tensor, float]]
"""The rows of each, and this learner's share of it."""


@dataclass(frozen=True)
class PpoCfg:
    actor: NetworkCfg = field(default_factory=NetworkCfg)
    critic: NetworkCfg = field(default_factory=NetworkCfg)
    init_std: float = 0.6
    steps: int = 24
    """Control steps that each world takes in a round."""
    epochs: int = 5
    minibatches: int = 8
    learning_rate: float = 1e-3
    """The critic's, and the policy's at the start."""
    target_kl: float | None = 0.015
    """The policy's rate adapts to keep each update near this divergence. With null it stays fixed."""
    gamma: float = 0.97
    lam: float = 0.95
    clip: float = 0.2
    entropy_weight: float = 0.005
    max_grad_norm: float = 1.0
    device: Literal["auto", "cpu", "cuda"] = "auto"
    bf16: bool | None = None
    """Run the hidden layers in bfloat16 while learning. By default, on CPUs that have instructions for it."""

    def __post_init__(self) -> None:
        for name in ("init_std", "steps", "epochs", "minibatches", "learning_rate", "clip", "max_grad_norm"):
            require(0 < vars(self)[name] < math.inf, f"{name} must be positive")
        require(0 <= self.gamma <= 1 and 0 <= self.lam <= 1, "gamma and lam must be within [0, 1]")
        require(self.target_kl is None or self.target_kl > 0, "target_kl must be positive, or null")


class Ppo:
    """The policy and the critic share no weights, so they learn side by side, in a thread each."""

    def __init__(self, cfg: PpoCfg, actor_inputs: int, critic_inputs: int, actions: int, seed: int) -> None:
        cuda = torch.cuda.is_available()
        require(cuda or cfg.device != "cuda", "algo.device=cuda, but torch finds no CUDA device; use auto or cpu")
        self.cfg, self.device = cfg, torch.device("cuda" if cuda and cfg.device != "cpu" else "cpu")
        self._bf16 = (
            self.device.type == "cpu" and torch.cpu._is_avx512_bf16_supported() if cfg.bf16 is None else cfg.bf16
        )
        self.peers, self._seed, self._updates = Peers(), seed, 0
        generator = torch.Generator().manual_seed(seed)
        self.policy = Policy(cfg.actor, actor_inputs, actions, self.device)
        self.critic = Network(cfg.critic, critic_inputs, 1, self.device)
        self.policy.initialize(generator, head_gain=0.01)  # start at the default pose
        self.critic.initialize(generator, head_gain=0.1)
        self.policy.log_std.data.fill_(math.log(cfg.init_std))
        self._optimizers = {
            network: Adam(network, cfg.learning_rate, cfg.max_grad_norm) for network in (self.policy, self.critic)
        }

    @property
    def learning_rate(self) -> float:
        return self._optimizers[self.policy].learning_rate

    def update(
        self, rollout: Rollout, lagged: bool = False, minibatches: Sequence[Tensor] | None = None
    ) -> dict[str, float]:
        """Learn from what the current policy collected or, if `lagged`, an earlier one.

        `minibatches` index the valid samples. By default they are shuffled anew for each epoch.
        """
        cfg, rollout = self.cfg, rollout.to(self.device)
        valid = rollout.valid.flatten().nonzero()[:, 0]
        if len(valid) < max(2, cfg.minibatches):
            raise RunError(
                "nearly every step of the round diverged. Look for a term that returns NaN, or lower "
                "scene.option.timestep."
            )
        with torch.no_grad():
            values = self._evaluate(self.critic, self.critic.normalizer(rollout.critic_obs))[..., 0]
            finals = self._evaluate(self.critic, self.critic.normalizer(rollout.final_critic_obs))[..., 0]
        advantage = advantages(rollout, values, finals, cfg.gamma, cfg.lam)
        columns = (
            rollout.actor_obs,
            rollout.actions,
            rollout.log_probs,
            advantage,
            rollout.critic_obs[:-1],
            advantage + values[:-1],
        )
        *for_policy, critic_obs, returns = (column.flatten(0, 1).index_select(0, valid) for column in columns)
        batches = minibatches or self._shuffle(len(valid))
        totals = values.new_tensor([len(rows) for rows in batches])
        self.peers.sum(totals)
        # Weighted by each learner's share of a minibatch, their gradients add up to that of the whole.
        shared = [(rows, len(rows) / total) for rows, total in zip(batches, totals.tolist(), strict=True)]
        self._updates += 1
        if self.peers.size > 1:  # messages to peers must go in one order
            return self._improve_policy(for_policy, shared, lagged) | self._fit_critic(critic_obs, returns, shared)
        with ThreadPoolExecutor(1) as side:
            critic = side.submit(self._fit_critic, critic_obs, returns, shared)
            return self._improve_policy(for_policy, shared, lagged) | critic.result()

    def state_dict(self) -> dict[str, Any]:
        """A copy, on the host."""
        optimizers = [optimizer.state_dict() for optimizer in self._optimizers.values()]
        networks = {"policy": host_weights(self.policy), "critic": host_weights(self.critic)}
        return networks | {"optimizers": optimizers, "updates": self._updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.policy.load_state_dict(state["policy"])
        self.critic.load_state_dict(state["critic"])
        for optimizer, saved in zip(self._optimizers.values(), state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)
        self._updates = state["updates"]

    def _shuffle(self, samples: int) -> list[Tensor]:
        random = np.random.default_rng([self._seed, self._updates, self.peers.rank])
        orders = [torch.from_numpy(random.permutation(samples)).to(self.device) for _ in range(self.cfg.epochs)]
        return [rows for order in orders for rows in order.tensor_split(self.cfg.minibatches)]

    def _improve_policy(self, samples: Sequence[Tensor], minibatches: Minibatches, lagged: bool) -> dict[str, float]:
        cfg, policy, log_std = self.cfg, self.policy, self.policy.log_std
        observations, actions, drawn_log_prob, advantage = samples
        inputs, (_, centre, spread) = policy.normalizer(observations), self.peers.moments(advantage)
        advantage = (advantage - centre) / (spread.sqrt() + 1e-8)
        with torch.no_grad():
            old_mean, old_log_std = self._evaluate(policy, inputs), log_std.clone()
            old_log_prob = log_prob(actions, old_mean, old_log_std)
        if lagged:  # clip around the current policy, and weight for the one that acted (Hilton et al. 2022)
            advantage = advantage * (old_log_prob - drawn_log_prob).exp().clamp(max=_MAX_IMPORTANCE)
        divergences = []
        for rows, share in minibatches:
            mean, gain = self._evaluate(policy, inputs.index_select(0, rows)), advantage[rows]
            ratio = torch.exp(log_prob(actions.index_select(0, rows), mean, log_std) - old_log_prob[rows])
            surrogate = torch.minimum(ratio * gain, ratio.clamp(1 - cfg.clip, 1 + cfg.clip) * gain).mean()
            entropy = log_std.sum()  # up to a constant
            kl = share * kl_divergence(old_mean.index_select(0, rows), old_log_std, mean, log_std)
            gradient = self._gradient(policy, share * (-surrogate - cfg.entropy_weight * entropy), kl)
            divergences.append(kl.item())
            self._adapt_learning_rate(divergences[-1])
            self._optimizers[policy].step(gradient)
            policy.bound_std()
        # Last, because the ratios above need the statistics that the actions were drawn under.
        policy.normalizer.update(*self.peers.moments(observations))
        return {
            "learn/kl": sum(divergences) / len(divergences),
            "learn/learning_rate": self.learning_rate,
            "learn/action_std": log_std.exp().mean().item(),
        }

    def _fit_critic(self, observations: Tensor, returns: Tensor, minibatches: Minibatches) -> dict[str, float]:
        inputs, losses = self.critic.normalizer(observations), []
        for rows, share in minibatches:
            values = self._evaluate(self.critic, inputs.index_select(0, rows))[:, 0]
            loss = share * (values - returns[rows]).square().mean()
            losses.append(loss.detach().clone())
            self._optimizers[self.critic].step(self._gradient(self.critic, loss, losses[-1]))
        self.critic.normalizer.update(*self.peers.moments(observations))
        return {"learn/value_loss": torch.stack(losses).mean().item()}

    def _evaluate(self, network: Network, normalized: Tensor) -> Tensor:
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self._bf16):
            features = network.trunk(normalized)
        return network.head(features.float())  # three digits are too few for an action's mean

    def _gradient(self, network: Network, loss: Tensor, statistic: Tensor) -> Tensor:
        """Summed over the learners, and so is one statistic, in place."""
        gradient = self._optimizers[network].gradient(loss)
        self.peers.sum(statistic, gradient)
        return gradient

    def _adapt_learning_rate(self, kl: float) -> None:
        target, rate = self.cfg.target_kl, self.learning_rate
        if target is not None and kl > 2 * target:
            rate = max(rate / 1.5, _LEARNING_RATES[0])
        elif target is not None and 1e-5 < kl < target / 2:  # the first minibatch has no divergence to go by
            rate = min(rate * 1.5, _LEARNING_RATES[1])
        self._optimizers[self.policy].learning_rate = rate
