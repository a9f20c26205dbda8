"""Terms for bringing a hand to a goal. `hand` selects one site."""

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.random import Random
from mjfleet.env.symmetry.reflection import Reflection
from mjfleet.env.term import Command, mirrored
from mjfleet.errors import require
from mjfleet.mirror import Mirror
from mjfleet.scene.actuators.description import intersection
from mjfleet.scene.couplings import Couplings
from mjfleet.scene.memory import Memory
from mjfleet.scene.parts.contacts import penetrations
from mjfleet.scene.selection import Selection

_POSES, _FEWEST = 2048, 16
_GRAZING = 0.002  # m by which a pose may be deeper in contact than the initial one


class ReachableGoal(Command):
    """A place where the hand is in some pose, with each selected joint within `spread` rad or m of its default.

    Poses keep to the joints' ranges, their servos' control ranges and the model's equalities, and put no link inside
    another or inside what stands fixed.
    """

    labels = ("x", "y", "z")

    def __init__(self, env: Env, memory: Memory, random: Random, hand: Selection, spread: float = 0.5) -> None:
        require(len(hand.names["site"]) == 1, f"select exactly one site, not {hand.names['site']}")
        require(spread > 0, "spread must be positive")
        self.value, self._random = memory.zeros("value", 3), random
        places = _places(env.scene.model, hand, spread)
        require(len(places) >= _FEWEST, f"only {len(places)} of {_POSES} poses can be taken; lower spread")
        self._places = torch.tensor(places, device=env.device)
        self.bounds = torch.stack(self._places.aminmax(dim=0), dim=1)

    def __call__(self, ids: Tensor) -> None:
        self.value[ids] = self._places[(self._random.uniform(1, ids)[:, 0] * len(self._places)).long()]

    def mirror(self, reflection: Reflection) -> Mirror:
        return reflection.world_point()


def _places(model: mujoco.MjModel, hand: Selection, spread: float) -> list[list[float]]:
    """The table is the same in every process. Which entry a world gets is that world's own draw."""
    start, joints, site = model.key("init").qpos, hand.model_ids["joint"], hand.model_ids["site"][0]
    data, addresses, couplings = mujoco.MjData(model), model.jnt_qposadr[joints], Couplings(model, joints.tolist())
    limits = [
        intersection(own, *(item.value_range for item in actuators if item.control == "position"))
        for own, actuators in zip(hand.joint_pos_limits.tolist(), hand.actuators_on_joints(), strict=True)
    ]
    low, high = (np.clip(start[addresses] + side * spread, *np.reshape(limits, (-1, 2)).T) for side in (-1, 1))
    stays = np.isin(np.arange(model.nbody), hand.entity.model_ids["body"]) | (model.body_weldid == 0)
    data.qpos[:], places = start, []
    allowed = penetrations(model, data)
    for angles in np.random.default_rng(0).uniform(low, high, (_POSES, len(joints))):
        data.qpos[:] = start
        data.qpos[addresses] = angles
        if (pose := couplings.satisfy(data.qpos)) is not None:
            data.qpos[:] = pose
            depths = {pair: depth for pair, depth in penetrations(model, data).items() if stays[list(pair)].all()}
            if all(depth <= allowed.get(pair, 0.0) + _GRAZING for pair, depth in depths.items()):
                places.append(data.site_xpos[site].tolist())
    return places


@mirrored(Reflection.world_vector)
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
