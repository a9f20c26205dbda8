"""Lets an `rsl_rl` runner train on the fleet."""

from typing import Any

import torch
from gymnasium.vector import AutoresetMode
from torch import Tensor

from mjfleet.adapters import shard_calls
from mjfleet.adapters.gymnasium import FleetVectorEnv
from mjfleet.config import plain
from mjfleet.errors import require


class _Config(dict[str, Any]):
    def to_dict(self) -> dict[str, Any]:
        """As rsl_rl's loggers ask for it."""
        return dict(self)


class RslRlVecEnv:
    """Has the interface of `rsl_rl.env.VecEnv`, without importing rsl_rl."""

    def __init__(self, env: FleetVectorEnv, device: torch.device | str = "cpu") -> None:
        same_step = env.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
        require(same_step, "rsl_rl expects make_vec(..., autoreset_mode='SameStep')")
        self.env, self.device, self.cfg = env, device, _Config(plain(env.task.cfg))
        self.num_envs, self.num_actions = env.num_envs, env.task.probe.actions.size
        self.max_episode_length = env.task.probe.max_episode_steps
        self.step_dt = env.task.probe.dt  # s
        self._lengths = torch.zeros(env.num_envs, dtype=torch.long, device=device)
        self._observations, _ = env.reset()

    @property
    def unwrapped(self) -> "RslRlVecEnv":
        return self

    @property
    def episode_length_buf(self) -> Tensor:
        return self._lengths

    @episode_length_buf.setter
    def episode_length_buf(self, lengths: Tensor) -> None:
        """The runner sets this, before its first step, to stagger the time-outs."""
        self._lengths = lengths
        self.env.fleet.each(shard_calls.cut_short, lengths.cpu().numpy())

    def get_observations(self) -> Any:
        from tensordict import TensorDict  # comes with rsl_rl

        return TensorDict(
            {name: torch.from_numpy(x) for name, x in self._observations.items()}, self.num_envs, self.device
        )

    def step(self, actions: Tensor) -> tuple[Any, Tensor, Tensor, dict[str, Any]]:
        self._observations, *results, info = self.env.step(actions.detach().cpu().numpy())
        reward, terminated, truncated = (torch.from_numpy(result).to(self.device) for result in results)
        done = terminated | truncated
        self._lengths = (self._lengths + 1) * ~done
        extras: dict[str, Any] = {"time_outs": truncated}
        if final := info.get("final_info"):
            names = [name for name in final if name.startswith(("metrics/", "termination/"))]
            extras["log"] = {f"/{name}": float(final[name][final[f"_{name}"]].mean()) for name in names}
        return self.get_observations(), reward.float(), done.long(), extras
