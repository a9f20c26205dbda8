"""Brings the content of an earlier checkpoint up to the present format, one format at a time."""

from collections.abc import Callable
from typing import Any

import torch

Content = dict[str, Any]


def _from_format_1(content: Content) -> Content:
    """It knew PPO and its perceptron only, and kept what the fleet adapts under separate keys."""
    driver = content["driver"]
    content["policy"] = {"func": "mlp", "settings": content.pop("network")}
    driver["in_force"] = {"curricula": driver.pop("settings"), "ranges": driver.pop("ranges")}
    if "fixed" in driver:  # the copy that an evaluation keeps has nothing to resume from
        driver["fixed"] |= {"algo.func": "ppo", "what the fleet adapts": ["curricula", "ranges", "variants"]}
        driver["adaptations"] = {
            "curricula": {"settings": driver["in_force"]["curricula"]},
            "ranges": driver.pop("schedule"),
            "variants": driver.pop("dealer"),
        }
        driver["draws"] = driver.pop("ledger")
        critic = "critic" if "critic" in content["interface"]["observations"] else "actor"
        driver["unlearned"] = [_rollout_from_format_1(rollout, critic) for rollout in driver["unlearned"]]
    return content


def _rollout_from_format_1(rollout: Content, critic: str) -> Content:
    seen = rollout.pop("actor_obs")
    # It lacks what the actor saw last, which PPO does not read.
    rollout["observations"] = {"actor": torch.cat([seen, seen[-1:]])} | {critic: rollout.pop("critic_obs")}
    rollout["final_observations"] = {critic: rollout.pop("final_critic_obs")}
    rollout["extras"], rollout["state"] = {"log_probs": rollout.pop("log_probs")}, seen[:1, :, :0]
    return rollout


def _from_format_2(content: Content) -> Content:
    """It had no recurrent networks, no symmetry and no replay."""
    fixed = content["driver"].get("fixed", {})
    for setting in fixed.values():
        if isinstance(setting, dict) and setting.keys() == {"hidden", "activation"}:
            setting |= {"recurrent": None, "recurrent_size": 64}
    if fixed.get("algo.func") == "ppo":
        fixed["algo.symmetry"] = False
    content["driver"]["replay"] = []
    return content


MIGRATIONS: dict[int, Callable[[Content], Content]] = {1: _from_format_1, 2: _from_format_2}
"""By the format that each one reads."""
