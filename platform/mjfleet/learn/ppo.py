"""Proximal policy optimization (Schulman et al. 2017)."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from mjfleet.errors import RunError, require
from mjfleet.learn.networks import Network, NetworkCfg, Policy, host_weights, kl_divergence, log_prob
from mjfleet.learn.rollout import Rollout, advantages

_LEARNING_RATES = (1e-5, 1e-2)  # the adaptive rate stays within these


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
        self._generator = torch.Generator().manual_seed(seed)
        self.policy = Policy(cfg.actor, actor_inputs, actions, self.device)
        self.critic = Network(cfg.critic, critic_inputs, 1, self.device)
        self.policy.initialize(self._generator, head_gain=0.01)  # start at the default pose
        self.critic.initialize(self._generator, head_gain=0.1)
        self.policy.log_std.data.fill_(math.log(cfg.init_std))
        self._optimizers = {
            network: torch.optim.Adam(network.parameters(), lr=cfg.learning_rate, fused=True)
            for network in (self.policy, self.critic)
        }

    @property
    def learning_rate(self) -> float:
        return self._optimizers[self.policy].param_groups[0]["lr"]

    def update(self, rollout: Rollout) -> dict[str, float]:
        """Learn from experience that the current policy collected."""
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
        columns = (rollout.actor_obs, rollout.critic_obs[:-1], rollout.actions, advantage, advantage + values[:-1])
        actor_obs, critic_obs, actions, advantage, returns = (x.flatten(0, 1).index_select(0, valid) for x in columns)
        orders = [torch.randperm(len(valid), generator=self._generator, device="cpu") for _ in range(cfg.epochs)]
        minibatches = [rows for order in orders for rows in order.to(self.device).tensor_split(cfg.minibatches)]
        with ThreadPoolExecutor(1) as side:
            critic = side.submit(self._fit_critic, critic_obs, returns, minibatches)
            return self._improve_policy(actor_obs, actions, advantage, minibatches) | critic.result()

    def state_dict(self) -> dict[str, Any]:
        return {
            "policy": host_weights(self.policy),
            "critic": host_weights(self.critic),
            "optimizers": [optimizer.state_dict() for optimizer in self._optimizers.values()],
            "generator": self._generator.get_state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.policy.load_state_dict(state["policy"])
        self.critic.load_state_dict(state["critic"])
        for optimizer, saved in zip(self._optimizers.values(), state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)
        self._generator.set_state(state["generator"])

    def _improve_policy(
        self, observations: Tensor, actions: Tensor, advantage: Tensor, minibatches: Sequence[Tensor]
    ) -> dict[str, float]:
        cfg, policy, log_std = self.cfg, self.policy, self.policy.log_std
        inputs = policy.normalizer(observations)
        advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
        with torch.no_grad():
            old_mean, old_log_std = self._evaluate(policy, inputs), log_std.clone()
            old_log_prob = log_prob(actions, old_mean, old_log_std)
        divergences = []
        for rows in minibatches:
            mean, gain = self._evaluate(policy, inputs.index_select(0, rows)), advantage[rows]
            ratio = torch.exp(log_prob(actions.index_select(0, rows), mean, log_std) - old_log_prob[rows])
            surrogate = torch.minimum(ratio * gain, ratio.clamp(1 - cfg.clip, 1 + cfg.clip) * gain).mean()
            entropy = log_std.sum()  # up to a constant
            divergences.append(kl_divergence(old_mean.index_select(0, rows), old_log_std, mean, log_std).item())
            self._adapt_learning_rate(divergences[-1])
            self._descend(policy, -surrogate - cfg.entropy_weight * entropy)
            policy.bound_std()
        # Last, because the ratios above need the statistics that the actions were drawn under.
        policy.normalizer.update(observations)
        return {
            "learn/kl": sum(divergences) / len(divergences),
            "learn/learning_rate": self.learning_rate,
            "learn/action_std": log_std.exp().mean().item(),
        }

    def _fit_critic(self, observations: Tensor, returns: Tensor, minibatches: Sequence[Tensor]) -> dict[str, float]:
        inputs, losses = self.critic.normalizer(observations), []
        for rows in minibatches:
            loss = (self._evaluate(self.critic, inputs.index_select(0, rows))[:, 0] - returns[rows]).square().mean()
            self._descend(self.critic, loss)
            losses.append(loss.detach())
        self.critic.normalizer.update(observations)
        return {"learn/value_loss": torch.stack(losses).mean().item()}

    def _evaluate(self, network: Network, normalized: Tensor) -> Tensor:
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self._bf16):
            features = network.trunk(normalized)
        return network.head(features.float())  # three digits are too few for an action's mean

    def _descend(self, network: Network, loss: Tensor) -> None:
        optimizer = self._optimizers[network]
        optimizer.zero_grad()
        loss.backward()
        parameters = optimizer.param_groups[0]["params"]
        if torch.nn.utils.clip_grad_norm_(parameters, self.cfg.max_grad_norm, foreach=True).isfinite():
            optimizer.step()

    def _adapt_learning_rate(self, kl: float) -> None:
        target, rate = self.cfg.target_kl, self.learning_rate
        if target is not None and kl > 2 * target:
            rate = max(rate / 1.5, _LEARNING_RATES[0])
        elif target is not None and 1e-5 < kl < target / 2:  # the first minibatch has no divergence to go by
            rate = min(rate * 1.5, _LEARNING_RATES[1])
        self._optimizers[self.policy].param_groups[0]["lr"] = rate
