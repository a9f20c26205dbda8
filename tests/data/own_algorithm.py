"""An algorithm and a policy that mjfleet does not know: REINFORCE, with a policy that remembers."""

from dataclasses import dataclass

import torch
from torch import nn

from mjfleet import Algorithm, Exploration, Learner, Policy


class LeakyPolicy(Policy):
    def __init__(self, spaces, device, width):
        super().__init__()
        self.state_size = width
        self.read = nn.Linear(spaces.observations["actor"], width, device=device)
        self.act = nn.Linear(width, spaces.actions, device=device)

    def forward(self, observations, state):
        state = 0.5 * state + self.read(observations["actor"]).tanh()
        return self.act(state), state

    def settings(self):
        return {"width": self.state_size}


@dataclass(frozen=True)
class Reinforce(Algorithm):
    steps: int = 5
    width: int = 4
    std: float = 0.5
    shares: bool = True

    def learner(self, spaces, seed, device):
        return ReinforceLearner(self, LeakyPolicy(spaces, device, self.width))

    def explore(self, policy, observations, state, normal):
        mean, after = policy(observations, state)
        return Exploration(mean + self.std * normal(mean.shape[1]), after, {"state": state.clone()})


class ReinforceLearner(Learner):
    def __init__(self, cfg, policy):
        self.cfg, self.policy, self.baseline = cfg, policy, 0.0
        self.optimizer = torch.optim.Adam(policy.parameters(), 0.01)

    def update(self, rollout, lagged=False):
        mean, _ = self.policy({"actor": rollout.observations["actor"][:-1]}, rollout.extras["state"])
        chosen = rollout.valid & (torch.rand(rollout.valid.shape) < 0.8)
        loss = ((rollout.rewards - self.baseline) * (rollout.actions - mean).square().sum(-1))[chosen].mean()
        self.optimizer.zero_grad()
        loss.backward()
        if self.cfg.shares:
            self.peers.average_gradients(self.policy.parameters())
        self.optimizer.step()
        self.baseline += 0.1 * (self.peers.moments(rollout.rewards.flatten())[1].item() - self.baseline)
        return {"learn/loss": loss.item()}
