"""The updates of the critics, the policy and the temperature."""

import math
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from mjfleet.learn.algorithm import Learner, uses_bf16
from mjfleet.learn.nn.adam import Adam, host_state, load_state
from mjfleet.learn.policy import Spaces
from mjfleet.learn.replay import Replay
from mjfleet.learn.rollout import Rollout
from mjfleet.learn.sac.critic import Critic, TwinPerceptron
from mjfleet.learn.sac.policy import SquashedPolicy
from mjfleet.learn.sac.transitions import Transitions, transitions_of
from mjfleet.mirror import Mirror

if TYPE_CHECKING:
    from mjfleet.learn.sac.cfg import SacCfg

_GAMMA, _USUAL_PERIOD = 0.97, 0.02  # s. Shorter steps are discounted as much in the same time
_VALUE_SIZE = 20.0  # that a typical reward in every step adds up to, whatever the task's unit
_FIRST_TEMPERATURE = 0.05  # in that unit
_CRITIC_LEAD = 100  # updates before the policy's first, since a critic that knows nothing would undo a trained one
_MAX_GRAD_NORM = 100.0


class Sac(Learner):
    policy: SquashedPolicy
    replay: Replay

    def __init__(self, cfg: "SacCfg", spaces: Spaces, seed: int, device: torch.device) -> None:
        self.cfg, self.device, self._groups = cfg, device, spaces.actor_and_critic
        self.gamma = cfg.gamma if cfg.gamma is not None else _GAMMA ** min(1, spaces.control_period / _USUAL_PERIOD)
        self._hidden_type = torch.bfloat16 if uses_bf16(cfg.bf16, device) else torch.float32
        sizes = [spaces.observations[name] for name in self._groups]
        self._actor_part, self._critic_part = slice(sizes[0]), slice(-sizes[-1], None)
        self._widths = Transitions.widths(sum(sizes), spaces.actions)
        self._target_entropy = spaces.actions * math.log(cfg.target_std * math.sqrt(2 * math.pi * math.e))
        self._mirror = _mirror_of_rows(cfg, self._groups)
        generator = torch.Generator().manual_seed(seed)
        self.policy = SquashedPolicy(spaces, device, **cfg.actor.settings())
        self.policy.initialize(generator, head_gain=0.01)
        self.policy.start_within(_limits(spaces, cfg.max_action).to(device))
        self.critic = Critic(cfg.critic, sizes[-1], spaces.actions, generator, device)
        self._log_temperature = nn.ParameterList([torch.tensor(math.log(_FIRST_TEMPERATURE), device=device)])
        learned = (self.critic.online, self.policy, self._log_temperature)
        self._optimizers = {part: Adam(part, cfg.learning_rate, _MAX_GRAD_NORM) for part in learned}
        self.replay = Replay(cfg.replay_size, sum(self._widths), device)
        self._samples, self._updates, self._owed = 0, 0, 0.0

    @property
    def temperature(self) -> Tensor:
        return self._log_temperature[0].detach().exp()

    def update(self, rollout: Rollout, lagged: bool = False) -> dict[str, float]:
        cfg, rollout = self.cfg, rollout.to(self.device)
        rows = torch.cat(transitions_of(rollout, self._groups, self.gamma, cfg.n_step), dim=1)
        self.replay.add(rows)
        self._observe(rows if self._mirror is None else torch.cat([rows, self._mirror(rows)]))
        self.critic.rewards.update(*self.peers.moments(rollout.rewards[rollout.valid][:, None]))
        counts = rows.new_tensor([len(rows), not len(self.replay)])
        self.peers.sum(counts)
        new, learners_without = map(int, counts.tolist())
        self._samples += new
        if self._samples >= cfg.warm_up and not learners_without:
            self._owed += new * cfg.replay_ratio / cfg.batch_size
        figures = defaultdict[str, list[Tensor]](list)
        while self._owed >= 1:
            self._owed -= 1
            for name, value in self.step(self._batch()).items():
                figures[name].append(value)
        means = {f"learn/{name}": torch.stack(values).mean().item() for name, values in figures.items()}
        return means | {"learn/temperature": self.temperature.item(), "learn/updates": self._updates}

    def step(self, batch: Transitions) -> dict[str, Tensor]:
        """One update. The figures are of this learner's part of the batch."""
        self._updates += 1
        loss, value = self.critic_loss(batch, torch.randn_like(batch.action))
        self._descend(self.critic.online, loss)
        self.critic.follow(self.cfg.tau)
        figures = {"value_loss": loss.detach(), "value": value / self.reward_scale()}
        if self._updates > _CRITIC_LEAD and self._updates % self.cfg.actor_every == 0:
            loss, figures["entropy"] = self.policy_loss(batch, torch.randn_like(batch.action))
            self._descend(self.policy, loss)
            self._descend(self._log_temperature, self._log_temperature[0] * (figures["entropy"] - self._target_entropy))
        return figures

    def critic_loss(self, batch: Transitions, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The cross-entropy, and the mean of the targets."""
        with torch.no_grad():
            next_units, log_density = self._draw(batch.next_seen, noise)
            chances = self._next_chances(self._logits(self.critic.target, batch.next_seen, next_units))
            soft_values = self.critic.atoms - self.temperature * log_density[:, None]
            target = self.critic.project(self.reward_scale() * batch.reward + batch.discount * soft_values, chances)
        logits = self._logits(self.critic.online, batch.seen, (batch.action - self.policy.centre) / self.policy.reach)
        return -(target * logits.log_softmax(dim=-1)).sum(dim=-1).mean(), target.mean(dim=0) @ self.critic.atoms

    def policy_loss(self, batch: Transitions, noise: Tensor) -> tuple[Tensor, Tensor]:
        """And the entropy."""
        units, log_density = self._draw(batch.seen, noise)
        value = self._combined(self.critic.mean(self._logits(self.critic.online, batch.seen, units)))
        return (self.temperature * log_density - value).mean(), -log_density.detach().mean()

    def reward_scale(self) -> Tensor:
        """It goes by the root mean square of all rewards so far."""
        typical = (self.critic.rewards.var + self.critic.rewards.mean.square()).sqrt()[0]
        return _VALUE_SIZE * (1 - self.gamma) / typical.where(typical > 0, 1.0)

    def networks(self) -> dict[str, nn.Module]:
        return {"policy": self.policy, "critic": self.critic}

    def state_dict(self) -> dict[str, Any]:
        counts = [self._samples, self._updates, self._owed]
        return host_state(self._parts(), self._optimizers.values()) | {"counts": counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        load_state(self._parts(), self._optimizers.values(), state)
        self._samples, self._updates, self._owed = state["counts"]

    def _parts(self) -> dict[str, nn.Module]:
        return self.networks() | {"log_temperature": self._log_temperature}

    def _observe(self, rows: Tensor) -> None:
        seen = rows[:, : self._widths[0]]
        self.policy.normalizer.update(*self.peers.moments(seen[:, self._actor_part]))
        self.critic.normalizer.update(*self.peers.moments(seen[:, self._critic_part]))

    def _batch(self) -> Transitions:
        rows = self.replay.sample(math.ceil(self.cfg.batch_size / self.peers.size))
        if self._mirror is not None:
            rows[::2] = self._mirror(rows[::2])
        return Transitions(*rows.split(self._widths, dim=1))

    def _draw(self, seen: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        inputs = self.policy.normalizer(seen[:, self._actor_part])
        return self.policy.draw(self.policy.features(inputs, self._hidden_type == torch.bfloat16), noise)

    def _logits(self, twins: TwinPerceptron, seen: Tensor, units: Tensor) -> Tensor:
        return twins(torch.cat([self.critic.normalizer(seen[:, self._critic_part]), units], dim=1), self._hidden_type)

    def _next_chances(self, logits: Tensor) -> Tensor:
        chances = logits.softmax(dim=-1)
        if not self.cfg.pessimistic:
            return chances.mean(dim=0)
        first, second = chances @ self.critic.atoms
        return torch.where((first <= second)[:, None], chances[0], chances[1])

    def _combined(self, values: Tensor) -> Tensor:
        return values.amin(dim=0) if self.cfg.pessimistic else values.mean(dim=0)

    def _descend(self, part: nn.Module, loss: Tensor) -> None:
        optimizer = self._optimizers[part]  # type: ignore[index]
        self.peers.sum(gradient := optimizer.gradient(loss / self.peers.size))
        optimizer.step(gradient)


def _limits(spaces: Spaces, most: float) -> Tensor:
    """(actions, 2): the task's limits, cut off at `most` from zero, or from the limit that is nearest to zero."""
    limits = torch.tensor(spaces.action_limits or [(-math.inf, math.inf)] * spaces.actions, device="cpu").float()
    nearest = torch.zeros_like(limits[:, :1]).clamp(limits[:, :1], limits[:, 1:])
    return limits.clamp(nearest - most, nearest + most)


def _mirror_of_rows(cfg: "SacCfg", groups: tuple[str, ...]) -> Mirror | None:
    if cfg.mirrors is None:
        return None
    seen = Mirror.join([cfg.mirrors.observations[name] for name in groups])
    return Mirror.join([seen, cfg.mirrors.actions, Mirror.unchanged(2), seen])
