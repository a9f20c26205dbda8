"""Observations, each (worlds, size)."""

import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.symmetry.reflection import Reflection
from mjfleet.env.term import Command, mirrored
from mjfleet.errors import unknown
from mjfleet.scene.selection import Selection
from mjfleet.scene.sensors.builtin import BuiltinSensor
from mjfleet.scene.sensors.contact import ContactSensor
from mjfleet.scene.sensors.scans import HeightScan, RayCastSensor
from mjfleet.terms import mirrors
from mjfleet.terms.actions import IncrementalJointPositionAction, encoders
from mjfleet.terms.commands import VelocityCommand


@mirrored(mirrors.root_vector)
def base_lin_vel(env: Env, robot: Selection) -> Tensor:
    """The root's velocity in its own frame, m/s."""
    return robot.data.root_lin_vel_b


@mirrored(mirrors.root_spin)
def base_ang_vel(env: Env, robot: Selection) -> Tensor:
    """The root's angular velocity in its own frame, rad/s."""
    return robot.data.root_ang_vel_b


@mirrored(mirrors.root_vector)
def projected_gravity(env: Env, robot: Selection) -> Tensor:
    """Which way gravity pulls, in the root's frame."""
    return robot.data.projected_gravity_b


@mirrored(Reflection.world_point)
def root_pos(env: Env, robot: Selection) -> Tensor:
    """The root's position from the world's origin, m."""
    return robot.data.root_pos_w - env.scene.env_origins


@mirrored(mirrors.one_number)
def root_height(env: Env, robot: Selection) -> Tensor:
    """The root's height above the ground, m."""
    return env.scene.ground.clearance(robot.data.root_pos_w)[:, None]


@mirrored(mirrors.site_points)
def site_pos(env: Env, robot: Selection) -> Tensor:
    """The selected sites' positions from the world's origin, m."""
    return (robot.sites.pos_w - env.scene.env_origins[:, None]).flatten(1)


@mirrored(mirrors.joint_offsets)
def joint_pos_rel(env: Env, robot: Selection) -> Tensor:
    """Joint positions as the encoders read them, less the default pose, rad."""
    return encoders(env, robot) - robot.default_joint_pos


@mirrored(mirrors.joint_circles)
def joint_sin_cos(env: Env, robot: Selection) -> Tensor:
    """The sines, then the cosines, of joints that turn without end."""
    angles = encoders(env, robot)
    return torch.cat([angles.sin(), angles.cos()], dim=1)


@mirrored(mirrors.action_targets)
def joint_targets(env: Env, action: str) -> Tensor:
    """The targets that the `IncrementalJointPositionAction` of this name has added up, less the default pose, rad."""
    terms = {name: term for name, term in env.actions.terms.items() if isinstance(term, IncrementalJointPositionAction)}
    if action not in terms:
        raise unknown("incremental action", action, terms)
    return terms[action].targets - terms[action].robot.default_joint_pos


@mirrored(mirrors.joint_speeds)
def joint_vel(env: Env, robot: Selection) -> Tensor:
    """Joint velocities, rad/s."""
    return robot.joint_vel


@mirrored(mirrors.all_actions)
def last_action(env: Env) -> Tensor:
    """The policy's previous output."""
    return env.actions.current


@mirrored(mirrors.goal)
def command_value(env: Env, command: Command) -> Tensor:
    """The current goal."""
    return command.value


@mirrored(mirrors.velocity_error)
def velocity_error(env: Env, robot: Selection, command: VelocityCommand) -> Tensor:
    """For a critic: the commanded planar velocity less the actual one, its length, and how far the turn rate is off."""
    missing = command.value[:, :2] - robot.data.root_lin_vel_b[:, :2]
    turning = command.value[:, 2:] - robot.data.root_ang_vel_b[:, 2:]
    return torch.cat([missing, missing.norm(dim=1, keepdim=True), turning.abs()], dim=1)


@mirrored(mirrors.site_reading)
def sensor_data(env: Env, sensor: BuiltinSensor) -> Tensor:
    """A MuJoCo sensor's reading."""
    return sensor.data


@mirrored(mirrors.contact_elements)
def contacts(env: Env, sensor: ContactSensor) -> Tensor:
    """1 for each element that touches, else 0."""
    return sensor.found.float()


@mirrored(mirrors.contact_vectors)
def contact_forces(env: Env, sensor: ContactSensor) -> Tensor:
    """Each element's net contact force in the world frame, N."""
    return sensor.force.flatten(1)


@mirrored(mirrors.scan_points)
def height_scan(env: Env, sensor: HeightScan, offset: float = 0.0) -> Tensor:
    """A scan's heights or clearances, less `offset` m."""
    return sensor.values - offset


@mirrored(mirrors.ray_fan)
def ray_distances(env: Env, sensor: RayCastSensor) -> Tensor:
    """How far each ray gets, m."""
    return sensor.distances
