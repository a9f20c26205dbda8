"""Rewards, terminations and metrics: the terms that give one number for each world and step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from mjfleet.env.compilation import Term, in_turn
from mjfleet.env.term import TermCfg, bind
from mjfleet.errors import require, within
from mjfleet.scene.terrain.ground import RoughGround

if TYPE_CHECKING:
    from mjfleet.env.env import Env


@dataclass(frozen=True)
class RewardTermCfg(TermCfg):
    """`func` returns a rate: it is multiplied by `weight` and by the control period."""

    weight: float = 1.0


@dataclass(frozen=True)
class TerminationTermCfg(TermCfg):
    """`func` returns which worlds end their episode."""

    time_out: bool = False
    """The ending is no fault of the policy's, so the learner bootstraps from it."""


@dataclass(frozen=True)
class MetricTermCfg(TermCfg):
    """`func` returns something to log. A metric named `success` decides which episodes succeeded."""

    reduce: Literal["mean", "last", "max"] = "mean"
    """How the steps of an episode become one value."""


class Columns:
    """Calls some terms, and stacks what they return into a (worlds, terms) tensor."""

    def __init__(self, env: "Env", section: str, cfgs: Mapping[str, TermCfg], dtype: torch.dtype) -> None:
        self.names = tuple(cfgs)
        self.terms: dict[str, Term] = {
            f"{section}.{name}": bind(env, f"{section}.{name}", cfg) for name, cfg in cfgs.items()
        }
        self.calls = in_turn(self.terms.values())
        self._none = torch.zeros(env.num_envs, 0, dtype=dtype, device=env.device)
        for key, term in self.terms.items():
            with within(f"task.{key}"):
                shape = tuple(term().shape)
            require(shape == (env.num_envs,), f"task.{key}: returns {shape}, not one value per world")

    def compute(self) -> Tensor:
        return torch.stack(self.calls(), dim=1).to(self._none.dtype) if self.terms else self._none


class RewardManager(Columns):
    def __init__(self, env: "Env", cfgs: Mapping[str, RewardTermCfg]) -> None:
        super().__init__(env, "rewards", cfgs, torch.float32)
        self.weights = torch.tensor([cfg.weight for cfg in cfgs.values()], device=env.device)

    def compute(self) -> Tensor:
        """Weighted, per second."""
        return super().compute() * self.weights


class TerminationManager(Columns):
    """The configured terms, then the time-outs that are built in."""

    def __init__(self, env: "Env", cfgs: Mapping[str, TerminationTermCfg]) -> None:
        built_in = {"time_out", "off_terrain", "diverged"} & set(cfgs)
        require(not built_in, f"task.terminations: {' and '.join(built_in)} is built in")
        super().__init__(env, "terminations", cfgs, torch.bool)
        self.names += ("time_out",)
        self._step, self._max_steps = env.clock.step, env.max_episode_steps
        self.head_start = env.memory.zeros("head_start", dtype=torch.long)
        """Steps by which each world's current episode is cut short."""
        self.terms["terminations.time_out"] = lambda: self._step + self.head_start >= self._max_steps
        if isinstance(env.scene.ground, RoughGround):
            self.names += ("off_terrain",)
            self.terms["terminations.off_terrain"] = env.scene.ground.left_behind
        self.calls = in_turn(self.terms.values())
        failures = [name in cfgs and not cfgs[name].time_out for name in self.names]
        self._is_failure = torch.tensor(failures, device=env.device)
        self.failed = torch.zeros(env.num_envs, dtype=torch.bool, device=env.device)
        """Worlds that a term other than a time-out ended in this step."""

    def compute(self) -> Tensor:
        causes = super().compute()
        self.failed = (causes & self._is_failure).any(dim=1)
        return causes


class MetricManager(Columns):
    def __init__(self, env: "Env", cfgs: Mapping[str, MetricTermCfg]) -> None:
        super().__init__(env, "metrics", cfgs, torch.float32)
        self._step = env.clock.step
        self._so_far = env.memory.zeros("metrics", len(cfgs))
        self._is_mean, self._is_max = (
            torch.tensor([cfg.reduce == how for cfg in cfgs.values()], dtype=torch.bool, device=env.device)
            for how in ("mean", "max")
        )
        self._all_means = all(cfg.reduce == "mean" for cfg in cfgs.values())

    def accumulate(self, values: Tensor) -> None:
        if self._all_means:
            self._so_far += values
        else:
            keep_best = self._is_max & (self._step > 1)[:, None]
            latest = torch.where(keep_best, torch.maximum(self._so_far, values), values)
            self._so_far.copy_(torch.where(self._is_mean, self._so_far + values, latest))

    def episode_values(self, ids: Tensor, lengths: Tensor) -> Tensor:
        """Of episodes that have taken a step or more."""
        values = self._so_far[ids]
        means = values / lengths[:, None]
        return means if self._all_means else torch.where(self._is_mean, means, values)
