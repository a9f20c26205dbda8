"""Events that vary how an episode starts."""

from mjfleet.env.env import Env
from mjfleet.env.managers.events import ResetPlan
from mjfleet.env.random import Random
from mjfleet.errors import require, unknown
from mjfleet.scene.rotations import quat_from_euler, quat_mul, rotate
from mjfleet.scene.selection import Selection
from mjfleet.terms.commands import Range, bounds

_AXES = ("x", "y", "z", "roll", "pitch", "yaw")


class ResetRoot:
    """Adds to a floating root's initial pose (m, rad) and velocity (m/s, rad/s), by axis: x, y, z, roll, pitch, yaw.

    The pose and the linear velocity are along the world's axes, and the angular velocity is about the root's own.
    A velocity that the initial state has turns with the root.
    """

    def __init__(
        self,
        env: Env,
        robot: Selection,
        random: Random,
        pose: dict[str, Range] | None = None,
        velocity: dict[str, Range] | None = None,
    ) -> None:
        require(robot.entity.floating, f"{robot.name} has a fixed base")
        self._random, (self._qpos, self._qvel) = random, robot.entity.free_joints[0]
        pose, velocity = pose or {}, velocity or {}
        for axis in (pose | velocity).keys() - set(_AXES):
            raise unknown("axis", axis, _AXES)
        self._moving = bool(env.scene.model.key("init").qvel[self._qvel : self._qvel + 3].any())
        both = (("pose", pose), ("velocity", velocity))
        self._bounds = bounds(env, **{f"{k}.{axis}": v.get(axis, (0.0, 0.0)) for k, v in both for axis in _AXES})

    def __call__(self, plan: ResetPlan) -> None:
        shift, turn, velocity = self._random.between(self._bounds, plan.ids).split([3, 3, 6], dim=1)
        pos, quat = plan.qpos.narrow(1, self._qpos, 7).split([3, 4], dim=1)
        pos += shift
        quat.copy_(quat_mul(quat_from_euler(turn), quat))
        if self._moving:
            linear = plan.qvel.narrow(1, self._qvel, 3)
            linear.copy_(rotate(quat_from_euler(turn), linear))
        plan.qvel.narrow(1, self._qvel, 6).add_(velocity)


class ResetJoints:
    """Adds to the initial joint positions (rad), within their limits, and to the velocities (rad/s).

    Joints that an equality couples then follow the driven ones.
    """

    def __init__(
        self,
        env: Env,
        robot: Selection,
        random: Random,
        position: Range = (0.0, 0.0),
        velocity: Range = (0.0, 0.0),
    ) -> None:
        self._robot, self._random = robot, random
        self._bounds = bounds(env, position=position, velocity=velocity).repeat_interleave(len(robot.ids["joint"]), 0)

    def __call__(self, plan: ResetPlan) -> None:
        robot = self._robot
        position, velocity = self._random.between(self._bounds, plan.ids).chunk(2, dim=1)
        plan.qpos[:, robot.qpos_ids] = (plan.qpos[:, robot.qpos_ids] + position).clamp(*robot.joint_pos_limits.T)
        plan.qvel[:, robot.qvel_ids] += velocity
