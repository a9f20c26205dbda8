"""The terms of Gymnasium's planar runners, as their documentation defines them."""

from torch import Tensor

from mjfleet import Env


def pose(env: Env) -> Tensor:
    """All joints but the first, which is the way that it has come."""
    return env.sim.qpos[:, 1:]


def forward_speed(env: Env) -> Tensor:
    return env.sim.qvel[:, 0]


def unhealthy(env: Env, height: tuple[float, float], max_pitch: float) -> Tensor:
    z, pitch = env.sim.qpos[:, 1], env.sim.qpos[:, 2]
    return (z <= height[0]) | (z >= height[1]) | (pitch.abs() >= max_pitch)
