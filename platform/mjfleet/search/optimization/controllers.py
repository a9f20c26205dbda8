"""The coordinates of a controller, and the policies that they stand for."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.task import Task
from mjfleet.errors import require
from mjfleet.learn.nn.networks import host_weights
from mjfleet.learn.nn.normalizer import Normalizer
from mjfleet.learn.policy import MlpPolicy, Policy, Spaces, StoredPolicy
from mjfleet.learn.sequence import SequencePolicy
from mjfleet.sim.backend import BackendCfg

_WEIGHT_RANGE = 8.0  # over the square root of a layer's inputs
_SAMPLE_WORLDS, _SAMPLE_STEPS = 16, 100


class Controller:
    """One that is not searched. Others take (worlds, size) coordinates from 0 to 1, of which 0.5 does nothing."""

    size = 0

    def __init__(self, policy: StoredPolicy) -> None:
        self._policy = policy

    def for_each_world(self, units: np.ndarray) -> StoredPolicy:
        return self._policy

    def for_all_worlds(self, units: np.ndarray) -> StoredPolicy:
        """From (size,) coordinates."""
        return self.for_each_world(units[None])


class Sequence(Controller):
    def __init__(self, task: Task, knots: int) -> None:
        self._spaces, self._settings = (
            Spaces.of(task.interface),
            {"knots": knots, "steps": task.probe.max_episode_steps},
        )
        self.size = knots * self._spaces.actions

    def for_each_world(self, units: np.ndarray) -> StoredPolicy:
        actions = torch.tensor(2 * units - 1, dtype=torch.float32).view(len(units), -1, self._spaces.actions)
        return StoredPolicy(
            SequencePolicy, self._settings | {"sequences": len(units)}, self._spaces, {"actions": actions}
        )


class Perceptron(Controller):
    def __init__(self, task: Task, hidden: tuple[int, ...]) -> None:
        self._spaces, self._hidden = Spaces.of(task.interface), hidden
        require(not self._spaces.images_of("actor"), "optimize.controller=policy reads no images")
        self._layers = list(pairwise((self._spaces.observations["actor"], *hidden, self._spaces.actions)))
        self.size, self._normalizer = sum((inputs + 1) * outputs for inputs, outputs in self._layers), _statistics(task)

    def for_each_world(self, units: np.ndarray) -> StoredPolicy:
        weights = {f"layer{number}": layer for number, layer in enumerate(self._weights(units))}
        settings = {"shapes": [list(layer.shape) for layer in weights.values()]}
        return StoredPolicy(PerceptronOfEachWorld, settings, self._spaces, weights | self._normalizer)

    def for_all_worlds(self, units: np.ndarray) -> StoredPolicy:
        """An ordinary policy, which PPO can go on from."""
        policy = MlpPolicy(self._spaces, torch.device("cpu"), hidden=self._hidden, activation="tanh")
        linear = [layer for layer in policy.modules() if isinstance(layer, torch.nn.Linear)]
        for layer, (weights,) in zip(linear, self._weights(units[None]), strict=True):
            layer.weight.data, layer.bias.data = weights[:, :-1], weights[:, -1]
        return StoredPolicy(MlpPolicy, policy.settings(), self._spaces, host_weights(policy) | self._normalizer)

    def _weights(self, units: np.ndarray) -> list[Tensor]:
        """(worlds, outputs, inputs + 1) for each layer, with the bias last."""
        parts = torch.tensor(units - 0.5, dtype=torch.float32).split([(a + 1) * b for a, b in self._layers], dim=1)
        return [
            part.reshape(len(units), outputs, -1) * (_WEIGHT_RANGE / math.sqrt(inputs + 1))
            for part, (inputs, outputs) in zip(parts, self._layers, strict=True)
        ]


class PerceptronOfEachWorld(Policy):
    def __init__(self, spaces: Spaces, device: torch.device, shapes: list[list[int]]) -> None:
        super().__init__()
        self.normalizer = Normalizer(spaces.observations["actor"], device)
        for number, shape in enumerate(shapes):
            self.register_buffer(f"layer{number}", torch.zeros(shape, device=device))

    def forward(self, observations: Mapping[str, Tensor], state: Tensor) -> tuple[Tensor, Tensor]:
        values = self.normalizer(observations["actor"])
        for number, layer in enumerate(self.buffers(recurse=False)):
            values = (layer[..., :-1] * (values.tanh() if number else values)[:, None]).sum(dim=2) + layer[..., -1]
        return values, state


@torch.inference_mode()
def _statistics(task: Task) -> dict[str, Tensor]:
    """Of what a few worlds see under random actions, so that a weight's range suits any unit."""
    env = Env(task.blueprint(task.split(np.arange(task.num_envs))[0][:_SAMPLE_WORLDS], BackendCfg()))
    generator, seen = torch.Generator().manual_seed(0), [env.reset()["actor"]]
    for _ in range(_SAMPLE_STEPS):
        seen.append(
            env.step(2 * torch.rand(env.num_envs, env.actions.size, generator=generator) - 1).observations["actor"]
        )
    variance, mean = torch.var_mean(torch.cat(seen), dim=0)
    count = torch.tensor(len(seen) * env.num_envs, dtype=torch.float64)
    return {"normalizer.count": count, "normalizer.mean": mean, "normalizer.var": variance}
