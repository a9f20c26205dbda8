"""Proximal policy optimization (Schulman et al. 2017)."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from mjfleet.errors import require, require_positive
from mjfleet.learn.algorithm import Algorithm, Exploration, Learner, uses_bf16
from mjfleet.learn.nn.adam import Adam, host_state, load_state
from mjfleet.learn.nn.forecast import Forecast
from mjfleet.learn.nn.gaussian import kl_divergence, log_prob
from mjfleet.learn.nn.muon import Muon
from mjfleet.learn.nn.networks import Network, NetworkCfg
from mjfleet.learn.policy import MlpPolicy, Policy, Spaces, gaussian_policy
from mjfleet.learn.rollout import Rollout
from mjfleet.learn.samples import Minibatches, Samples, with_shares
from mjfleet.mirror import Mirrors

A = TypeVar("A")
B = TypeVar("B")

_LEARNING_RATES = (1e-5, 1e-2)  # the adaptive rate stays within these
_CACHED_ROWS = 1024  # a CPU takes a whole round in parts whose activations stay in its cache
_MAX_IMPORTANCE = 2.0  # bounds the variance that lagged samples add


@dataclass(frozen=True)
class PpoCfg(Algorithm):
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
    symmetry: bool = False
    """Learn from the mirror image of each world too."""
    optimizer: Literal["adam", "muon"] = "adam"
    """For the hidden layers. Muon learns more from each epoch."""

    fixed = ("actor", "critic", "init_std", "learning_rate", "symmetry")

    def __post_init__(self) -> None:
        require_positive(self, "init_std", "steps", "epochs", "minibatches", "learning_rate", "clip", "max_grad_norm")
        require(0 <= self.gamma <= 1 and 0 <= self.lam <= 1, "gamma and lam must be within [0, 1]")
        require(self.target_kl is None or self.target_kl > 0, "target_kl must be positive, or null")
        require(
            not self.critic.recurrent, "set actor.recurrent, and not critic's: the critic reads the policy's memory"
        )

    def check(self, spaces: Spaces, num_envs: int) -> None:
        samples = num_envs * self.steps
        require(samples >= max(2, self.minibatches), f"{samples} samples a round cannot fill algo.minibatches")

    def learner(self, spaces: Spaces, seed: int, device: torch.device) -> "Ppo":
        return Ppo(self, spaces, seed, device)

    def own_state_size(self, policy: Policy) -> int:
        """That of the policy in the mirror image."""
        return policy.state_size if self.mirrors else 0

    def explore(
        self, policy: Policy, observations: Mapping[str, Tensor], state: Tensor, normal: Callable[[int], Tensor]
    ) -> Exploration:
        mean, next_state = policy(observations, state[:, : policy.state_size])
        if self.mirrors and policy.state_size:
            image = {"actor": self.mirrors.observations["actor"](observations["actor"])}
            next_state = torch.cat([next_state, policy(image, state[:, policy.state_size :])[1]], dim=1)
        noise = cast(MlpPolicy, policy).log_std.exp() * normal(mean.shape[1])
        return Exploration(mean + noise, next_state, {"noise": noise})

    def groups(self, policy: Policy, spaces: Spaces) -> tuple[str, ...]:
        return tuple(name for group in spaces.actor_and_critic for name in (group, *spaces.images_of(group)))

    def keep(self, policy: Policy, rollout: Rollout) -> Rollout:
        noise = rollout.extras["noise"]
        log_probs = log_prob(noise, noise.new_zeros(()), cast(MlpPolicy, policy).log_std)
        return replace(rollout, extras={"log_probs": log_probs})


class Ppo(Learner):
    """The policy and the critic share no weights, so they learn side by side, in a thread each."""

    policy: MlpPolicy

    def __init__(self, cfg: PpoCfg, spaces: Spaces, seed: int, device: torch.device) -> None:
        self.cfg, self.device, self._critic_group = cfg, device, spaces.actor_and_critic[-1]
        self._bf16 = uses_bf16(cfg.bf16, device)
        self._seed, self._updates = seed, 0
        generator = torch.Generator().manual_seed(seed)
        self.policy = gaussian_policy(cfg.actor, spaces, device)
        # It sees what the policy remembers, since what a state is worth depends on that too.
        remembered = cfg.actor.remembered
        inputs, images = spaces.observations[self._critic_group] + remembered, spaces.images_of(self._critic_group)
        self.critic = Network(cfg.critic, inputs, 1, device, images=images)
        self.critic.groups = () if remembered else ("critic",)
        self.policy.initialize(generator, head_gain=0.01)  # start at the default pose
        self.critic.initialize(generator, head_gain=0.1)
        self.policy.log_std.data.fill_(math.log(cfg.init_std))
        self._forecast = (
            Forecast(remembered, spaces.actions, spaces.observations["actor"], device) if remembered else None
        )
        with_forecast = nn.ModuleList([self.policy, self._forecast]) if self._forecast else self.policy
        self._optimizers: dict[Network, Adam] = {
            self.policy: _optimizer(cfg, with_forecast, self.policy.trunk),
            self.critic: _optimizer(cfg, self.critic, self.critic.trunk),
        }

    def update(
        self, rollout: Rollout, lagged: bool = False, minibatches: Sequence[Tensor] | None = None
    ) -> dict[str, float]:
        """Learn from what the current policy collected or, if `lagged`, an earlier one.

        `minibatches` index the valid samples. By default they are shuffled anew for each epoch.
        """
        cfg, rollout = self.cfg, rollout.to(self.device)
        if cfg.mirrors:  # no policy drew these actions, so they are weighted as lagged ones are
            rollout, lagged = with_mirror_image(rollout, cfg.mirrors), True
        samples = Samples(self.policy, rollout, max(2, cfg.minibatches), self._bf16)
        before, after = samples.remembered()
        seen = torch.cat([rollout.observations[self._critic_group], before], dim=-1)
        seen_last = torch.cat([rollout.final_observations[self._critic_group], after[*rollout.final_index.T]], dim=-1)
        old_mean, both_values = _side_by_side(
            torch.no_grad()(lambda: self._evaluate(self.policy, samples.trunk_inputs())),
            partial(self._round_values, rollout, seen, seen_last),
        )
        values, finals = both_values
        advantage = advantages(rollout, values, finals, cfg.gamma, cfg.lam)
        columns = (
            rollout.observations["actor"][:-1],
            rollout.actions,
            rollout.extras["log_probs"],
            advantage,
            seen[:-1],
            advantage + values[:-1],
        )
        *for_policy, critic_obs, returns = map(samples.of, columns)
        images = {name: samples.of(rollout.observations[name][:-1]) for name in self.policy.images | self.critic.images}
        if self._forecast:
            changes = samples.of(rollout.next_observations("actor") - rollout.observations["actor"][:-1])
            self._forecast.normalizer.update(*self.peers.moments(changes))
            for_policy.append(changes)
        random = np.random.default_rng([self._seed, self._updates, self.peers.rank])
        shared = with_shares(list(minibatches or samples.shuffled(random, cfg.epochs, cfg.minibatches)), self.peers)
        self._updates += 1
        improve_policy = partial(self._improve_policy, samples, old_mean, for_policy, images, shared, lagged)
        fit_critic = partial(self._fit_critic, critic_obs, images, returns, shared)
        if self.peers.size > 1:  # messages to peers must go in one order
            return improve_policy() | fit_critic()
        of_policy, of_critic = _side_by_side(improve_policy, fit_critic)
        return of_policy | of_critic

    def networks(self) -> dict[str, nn.Module]:
        return {"policy": self.policy, "critic": self.critic}

    def state_dict(self) -> dict[str, Any]:
        """A copy, on the host."""
        return host_state(self._parts(), self._optimizers.values()) | {"updates": self._updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        load_state(self._parts(), self._optimizers.values(), state)
        self._updates = state["updates"]

    def _parts(self) -> dict[str, nn.Module]:
        return self.networks() | ({"forecast": self._forecast} if self._forecast else {})

    def _improve_policy(
        self,
        samples: Samples,
        old_mean: Tensor,
        columns: Sequence[Tensor],
        images: Mapping[str, Tensor],
        minibatches: Minibatches,
        lagged: bool,
    ) -> dict[str, float]:
        cfg, policy, log_std = self.cfg, self.policy, self.policy.log_std
        observations, actions, drawn_log_prob, advantage, *changes = columns
        _, centre, spread = self.peers.moments(advantage)
        advantage = (advantage - centre) / (spread.sqrt() + 1e-8)
        old_log_std = log_std.detach().clone()
        old_log_prob = log_prob(actions, old_mean, old_log_std)
        if lagged:  # clip around the current policy, and weight for the one that acted (Hilton et al. 2022)
            advantage = advantage * (old_log_prob - drawn_log_prob).exp().clamp(max=_MAX_IMPORTANCE)
        divergences = []
        for rows, share in minibatches:
            inputs = samples.trunk_inputs(rows)
            mean, gain = self._evaluate(policy, inputs), advantage[rows]
            ratio = torch.exp(log_prob(actions.index_select(0, rows), mean, log_std) - old_log_prob[rows])
            surrogate = torch.minimum(ratio * gain, ratio.clamp(1 - cfg.clip, 1 + cfg.clip) * gain).mean()
            entropy = log_std.sum()  # up to a constant
            kl = share * kl_divergence(old_mean.index_select(0, rows), old_log_std, mean, log_std)
            loss = -surrogate - cfg.entropy_weight * entropy
            if self._forecast:
                loss = loss + self._forecast.loss(inputs, actions[rows], changes[0][rows])
            gradient = self._gradient(policy, share * loss, kl)
            divergences.append(kl.detach())
            self._adapt_learning_rate(divergences[-1])
            self._optimizers[policy].step(gradient)
            policy.bound_std()
        # Last, because the ratios above need the statistics that the actions were drawn under.
        policy.observe(observations, images, self.peers)
        figures = [
            torch.stack(divergences).double().mean(),
            self._optimizers[policy].learning_rate,
            log_std.exp().mean(),
        ]
        return dict(
            zip(("learn/kl", "learn/learning_rate", "learn/action_std"), torch.stack(figures).tolist(), strict=True)
        )

    def _fit_critic(
        self, observations: Tensor, images: Mapping[str, Tensor], returns: Tensor, minibatches: Minibatches
    ) -> dict[str, float]:
        inputs, losses = self.critic.normalizer(observations), []
        for rows, share in minibatches:
            values = self._values(
                inputs.index_select(0, rows), {name: images[name][rows] for name in self.critic.images}
            )
            loss = share * (values - returns[rows]).square().mean()
            losses.append(loss.detach().clone())
            self._optimizers[self.critic].step(self._gradient(self.critic, loss, losses[-1]))
        self.critic.observe(observations, images, self.peers)
        return {"learn/value_loss": torch.stack(losses).mean().item()}

    @torch.no_grad()
    def _round_values(self, rollout: Rollout, seen: Tensor, seen_last: Tensor) -> tuple[Tensor, Tensor]:
        values = self._values(self.critic.normalizer(seen), rollout.observations)
        return values, self._values(self.critic.normalizer(seen_last), rollout.final_observations)

    def _values(self, normalized: Tensor, images: Mapping[str, Tensor]) -> Tensor:
        return self._evaluate(self.critic, self.critic.encode(normalized, images, self._bf16))[..., 0]

    def _evaluate(self, network: Network, normalized: Tensor) -> Tensor:
        if torch.is_grad_enabled() or not normalized.is_cpu:
            return network.head(network.features(normalized, self._bf16))
        parts = normalized.flatten(0, -2).split(_CACHED_ROWS)
        outputs = torch.cat([network.head(network.features(part, self._bf16)) for part in parts])
        return outputs.view(*normalized.shape[:-1], outputs.shape[1])

    def _gradient(self, network: Network, loss: Tensor, statistic: Tensor) -> Tensor:
        """Summed over the learners, and so is one statistic, in place."""
        gradient = self._optimizers[network].gradient(loss)
        self.peers.sum(statistic, gradient)
        return gradient

    def _adapt_learning_rate(self, kl: Tensor) -> None:
        if (target := self.cfg.target_kl) is None:
            return
        kl, rate = kl.double(), self._optimizers[self.policy].learning_rate
        lower, higher = (rate / 1.5).clamp_(min=_LEARNING_RATES[0]), (rate * 1.5).clamp_(max=_LEARNING_RATES[1])
        calm = (kl > 1e-5) & (kl < target / 2)  # the first minibatch has no divergence to go by
        rate.copy_(lower.where(kl > 2 * target, higher.where(calm, rate)))


def _side_by_side(here: Callable[[], A], beside: Callable[[], B]) -> tuple[A, B]:
    with ThreadPoolExecutor(1) as side:
        later = side.submit(beside)
        return here(), later.result()


def _optimizer(cfg: PpoCfg, network: nn.Module, trunk: nn.Module) -> Adam:
    if cfg.optimizer == "adam":
        return Adam(network, cfg.learning_rate, cfg.max_grad_norm)
    matrices = [parameter for parameter in trunk.parameters() if parameter.ndim == 2]
    return Muon(network, cfg.learning_rate, cfg.max_grad_norm, matrices)


def advantages(rollout: Rollout, values: Tensor, final_values: Tensor, gamma: float, lam: float) -> Tensor:
    """Generalized advantage estimation (Schulman et al. 2016), from the values of the observations and the finals."""
    # After an ending, the next observation belongs to a new episode. A time-out is worth what it really saw.
    next_values = values[1:].index_put(tuple(rollout.final_index.T), final_values)
    deltas = rollout.rewards + gamma * next_values * ~rollout.terminated - values[:-1]
    deltas = torch.where(rollout.valid, deltas, 0.0)  # so that the step before a divergence bootstraps
    carry = gamma * lam * ~(rollout.terminated | rollout.truncated)
    for step in reversed(range(len(deltas) - 1)):
        deltas[step] += carry[step] * deltas[step + 1]
    return deltas


def with_mirror_image(rollout: Rollout, mirrors: Mirrors) -> Rollout:
    """Twice as many worlds."""
    state, mirrored_state = rollout.state.tensor_split(2, dim=-1)
    image = replace(
        rollout,
        observations={name: mirrors.observations[name](rows) for name, rows in rollout.observations.items()},
        final_observations={
            name: mirrors.observations[name](rows) for name, rows in rollout.final_observations.items()
        },
        actions=mirrors.actions(rollout.actions),
        state=mirrored_state,
    )
    return Rollout.join([replace(rollout, state=state), image])
