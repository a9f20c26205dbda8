"""Terms for bringing a hand to a goal. `hand` selects one site."""

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.random import Random
from mjfleet.env.term import Command
from mjfleet.errors import require
from mjfleet.scene.memory import Memory
from mjfleet.scene.selection import Selection

_POSES = 2048


class ReachableGoal(Command):
    """A place where the hand is in some pose, with each selected joint within `spread` rad or m of its default."""

    labels = ("x", "y", "z")

    def __init__(self, env: Env, memory: Memory, random: Random, hand: Selection, spread: float = 0.5) -> None:
        require(len(hand.names["site"]) == 1, f"select exactly one site, not {hand.names['site']}")
        require(spread > 0, "spread must be positive")
        self.value, self._random = memory.zeros("value", 3), random
        model, data, places = env.scene.model, mujoco.MjData(env.scene.model), []
        data.qpos[:], joints = model.key("init").qpos, model.jnt_qposadr[hand.model_ids["joint"]]
        limits = hand.joint_pos_limits.cpu().numpy().T
        low, high = (np.clip(data.qpos[joints] + side * spread, *limits) for side in (-1, 1))
        # The table is the same in every process. Which entry a world gets is that world's own draw.
        for pose in np.random.default_rng(0).uniform(low, high, (_POSES, len(joints))):
            data.qpos[joints] = pose
            mujoco.mj_kinematics(model, data)
            places.append(data.site_xpos[hand.model_ids["site"][0]].tolist())
        self._places = torch.tensor(places, device=env.device)
        self.bounds = torch.stack(self._places.aminmax(dim=0), dim=1)

    def __call__(self, ids: Tensor) -> None:
        self.value[ids] = self._places[(self._random.uniform(1, ids)[:, 0] * _POSES).long()]


def hand_to_goal(env: Env, hand: Selection, command: Command) -> Tensor:
    """An observation: the way from the hand to a commanded position, m."""
    return command.value - (hand.sites.pos_w[:, 0] - env.scene.env_origins)


def hand_goal_distance(env: Env, hand: Selection, command: Command) -> Tensor:
    """m."""
    return hand_to_goal(env, hand, command).norm(dim=1)


def hand_near_goal(env: Env, hand: Selection, command: Command, std: float) -> Tensor:
    """1 at the goal, falling off over about `std` m."""
    return 1 - torch.tanh(hand_goal_distance(env, hand, command) / std)


def hand_at_goal(env: Env, hand: Selection, command: Command, radius: float) -> Tensor:
    """The hand is within `radius` m of the goal."""
    return hand_goal_distance(env, hand, command) < radius
