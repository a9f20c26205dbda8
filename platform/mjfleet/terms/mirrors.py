"""How the library's observations change when left and right are swapped."""

import math

import mujoco
import numpy as np

from mjfleet.env.symmetry.reflection import Reflection
from mjfleet.env.term import Command
from mjfleet.errors import require
from mjfleet.mirror import Mirror
from mjfleet.scene.selection import Selection
from mjfleet.scene.sensors.builtin import BuiltinSensor
from mjfleet.scene.sensors.contact import ContactSensor
from mjfleet.scene.sensors.scans import HeightScan, RayCastSensor

_SENSOR = mujoco.mjtSensor
_VECTORS = (_SENSOR.mjSENS_ACCELEROMETER, _SENSOR.mjSENS_VELOCIMETER, _SENSOR.mjSENS_FORCE)
_SPINS = (_SENSOR.mjSENS_GYRO, _SENSOR.mjSENS_TORQUE)


def root_vector(reflection: Reflection, robot: Selection) -> Mirror:
    return reflection.vector(robot)


def root_spin(reflection: Reflection, robot: Selection) -> Mirror:
    return reflection.spin(robot)


def velocity_error(reflection: Reflection, robot: Selection) -> Mirror:
    return Mirror([*reflection.vector(robot).signs[:2], 1.0, 1.0])


def one_number(reflection: Reflection) -> Mirror:
    return Mirror.unchanged(1)


def site_points(reflection: Reflection, robot: Selection) -> Mirror:
    return reflection.sites(robot).each(reflection.world_point())


def joint_offsets(reflection: Reflection, robot: Selection) -> Mirror:
    return reflection.joint_pos(robot).in_units(offset=robot.default_joint_pos)


def joint_speeds(reflection: Reflection, robot: Selection) -> Mirror:
    return reflection.joint_vel(robot)


def joint_circles(reflection: Reflection, robot: Selection) -> Mirror:
    """An angle's image may be half a turn further on, where its zero is not in the plane."""
    angles = reflection.joint_pos(robot)
    turned = angles.shift.cos().round()
    return Mirror.join([Mirror(angles.signs * turned, angles.order), Mirror(turned, angles.order)])


def action_targets(reflection: Reflection, action: str) -> Mirror:
    return joint_offsets(reflection, vars(reflection.env.actions.terms[action])["robot"])


def all_actions(reflection: Reflection) -> Mirror:
    return reflection.actions


def goal(reflection: Reflection, command: Command) -> Mirror:
    return reflection.command(command)


def gait_clock(reflection: Reflection) -> Mirror:
    return Mirror([round(math.cos(2 * math.pi * reflection.gait_lead))] * 2)


def site_reading(reflection: Reflection, sensor: BuiltinSensor) -> Mirror:
    model = reflection.plane.model
    kind = model.sensor_type[sensor.id]
    require(
        kind in (*_VECTORS, *_SPINS), "the mirror of this kind of sensor is not known. Give the term the key `mirror`."
    )
    vector = reflection.vector_in(reflection.plane.data.site_xmat[model.sensor_objid[sensor.id]])
    return vector if kind in _VECTORS else vector.negated()


def contact_elements(reflection: Reflection, sensor: ContactSensor) -> Mirror:
    return reflection.places(sensor.positions(reflection.plane.data), sensor.names)


def contact_vectors(reflection: Reflection, sensor: ContactSensor) -> Mirror:
    return contact_elements(reflection, sensor).each(reflection.world_vector())


def scan_points(reflection: Reflection, sensor: HeightScan) -> Mirror:
    body = reflection.plane.data.body(sensor.body)
    points = body.xpos + sensor.offsets.numpy() @ body.xmat.reshape(3, 3).T[:2]
    return reflection.rays(points, np.zeros_like(points))


def ray_fan(reflection: Reflection, sensor: RayCastSensor) -> Mirror:
    data = reflection.plane.data
    return reflection.rays(data.site_xpos[sensor.sites], data.site_xmat[sensor.sites, 2::3])
