"""How fast to command a robot: m/s along its root's x and y, and rad/s about z."""

import mujoco
import numpy as np

from mjfleet.generation.anatomy.legs import Leg
from mjfleet.generation.anatomy.robot import Anatomy
from mjfleet.generation.anatomy.stance import foot_jacobian, forward_axis
from mjfleet.generation.anatomy.wheels import Wheel, goes_sideways, rolling_direction
from mjfleet.generation.trials import run, waves

GO1_LEG = 0.426  # m. The figures for legs are those of `go1_walking`, scaled from this length
_TOP_SPEED = 1.0  # m/s
_RESERVE = 0.7  # the share of its top speed that a robot is asked for
_TRIALS, _SECONDS = 12, 2.0


def walking_speeds(robot: Anatomy, legs: list[Leg]) -> np.ndarray:
    """Animals of all sizes move alike at speeds that go with the root of their legs' length."""
    speed = min(_TOP_SPEED, np.sqrt(np.mean([leg.length for leg in legs]) / GO1_LEG))
    forward = forward_axis(robot, legs)
    speeds = np.array([speed, speed, 1.0]) * (1.0 if len(legs) > 2 and forward is not None else 0.6)
    if forward is not None:
        aside = robot.axes[1 - forward]
        steps_aside = all(np.abs(aside @ foot_jacobian(robot, leg)).max() > 0.3 * leg.length for leg in legs)
        speeds[1 - forward] *= 0.5 * steps_aside
    return speeds * _freedoms(robot)


def rolling_speeds(robot: Anatomy, wheels: list[Wheel], efforts: dict[int, float]) -> np.ndarray:
    driven = [wheel for wheel in wheels if not wheel.caster]
    limit = min(_top_rate(robot, wheel, efforts) * wheel.radius for wheel in driven)
    speed = min(_TOP_SPEED, 6 * robot.size, _RESERVE * limit)
    forward = int(np.abs([rolling_direction(robot, wheel) for wheel in driven]).sum(axis=0).argmax())
    hubs = robot.data.xanchor[[wheel.joint for wheel in wheels]] @ robot.axes[:2].T
    wheelbase, track = np.ptp(hubs, axis=0)[[forward, 1 - forward]]
    speeds = np.array([speed, speed, min(1.0, speed / max(track, wheelbase, 1e-3))])
    speeds[1 - forward] *= 0.5 * goes_sideways(robot, wheels)
    steers = any(wheel.swivel in efforts for wheel in wheels)
    if steers and not speeds[1 - forward]:  # a car turns only as it drives
        speeds[2] = min(0.5, 0.25 * speed / max(wheelbase, 1e-3))
    return speeds * _freedoms(robot) * [1, 1, steers or len(driven) > 1]


def flying_speeds(robot: Anatomy) -> np.ndarray:
    return np.array([_TOP_SPEED, _TOP_SPEED, 1.0]) * _freedoms(robot)


def measured_speeds(robot: Anatomy, scene: mujoco.MjModel, amplitudes: np.ndarray) -> np.ndarray:
    """For any other robot: the best that steady and swinging controls of these `amplitudes` reach in its `scene`."""
    trials = [waves(amplitudes, _SECONDS, seed) for seed in range(_TRIALS)]
    signs = np.random.default_rng(0).choice([-1, 1], (_TRIALS // 2, len(amplitudes)))
    trials += [np.broadcast_to(amplitudes * sign, trials[0].shape) for sign in signs]
    speeds = np.abs([run(scene, robot.root, controls).travel for controls in trials]).max(axis=0) * _freedoms(robot)
    linear, turning = speeds[:2], speeds[2] * (speeds[2] > 0.05)
    if linear.max() < 0.01 * robot.size:  # a policy may find what these trials did not
        linear = 0.01 * robot.size * _freedoms(robot)[:2]
    directions = linear / max(linear.max(), 1e-9)
    speed = min(max(linear.max(), 0.3 * robot.size), _TOP_SPEED)
    return np.array([*speed * directions * (directions > 0.3), min(turning, 1.0)])


def _freedoms(robot: Anatomy) -> np.ndarray:
    return np.array([robot.can_slide(robot.axes[0]), robot.can_slide(robot.axes[1]), robot.can_turn])


def _top_rate(robot: Anatomy, wheel: Wheel, efforts: dict[int, float]) -> float:
    """rad/s that a wheel's damping, and the range of its own velocity servo, allow."""
    damping = robot.model.dof_damping[robot.model.jnt_dofadr[wheel.joint]]
    servos = [item for item in robot.actuators if item.joint == wheel.joint and item.control == "velocity"]
    return min([efforts.get(wheel.joint, np.inf) / max(damping, 1e-9), *(np.abs(s.value_range).max() for s in servos)])
