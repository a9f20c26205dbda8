"""Terms for robots in the air."""

from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.scene.selection import Selection


def flew_off(env: Env, robot: Selection, max_speed: float, max_height: float) -> Tensor:
    """A termination: the root is faster than `max_speed` m/s, or more than `max_height` m above the ground."""
    too_fast = robot.data.root_lin_vel_w.norm(dim=1) > max_speed
    return too_fast | (env.scene.ground.clearance(robot.data.root_pos_w) > max_height)
