"""Chooses what the policy drives, and which servos the task adds for that."""

from dataclasses import dataclass, field, replace

import numpy as np

from mjfleet.generation.anatomy.legs import Leg
from mjfleet.generation.anatomy.robot import Anatomy
from mjfleet.generation.anatomy.rotors import thrusters
from mjfleet.generation.anatomy.wheels import Wheel, passive_joints
from mjfleet.generation.servos import bearing_servo, leg_servos, limb_servos, wheel_servo
from mjfleet.scene.actuators.cfg import ActuatorCfg
from mjfleet.scene.actuators.description import Actuator

_PLAIN = ("position", "velocity", "force")


@dataclass
class Drives:
    """Joints by their ids in the robot's model."""

    efforts: dict[int, float]
    """The limit of each joint that something drives, in N m or N."""
    replaced: list[Actuator]
    """The model's actuators that the task drops."""
    servos: dict[int, ActuatorCfg] = field(default_factory=dict)
    """Those that the task adds."""
    by_position: list[int] = field(default_factory=list)
    by_velocity: list[int] = field(default_factory=list)
    by_control: list[Actuator] = field(default_factory=list)
    idle: list[str] = field(default_factory=list)
    """The model's actuators that keep their initial control."""

    @property
    def moved(self) -> list[int]:
        """The joints that the policy moves."""
        return sorted({*self.by_position, *self.by_velocity, *(j for item in self.by_control for j in item.joints)})


def joint_efforts(robot: Anatomy, wheels: list[Wheel], released: list[int]) -> dict[int, float]:
    """The joints to drive: those with an actuator, or all in a model with none, and those of `released` bodies."""
    model = robot.model
    bare = [j for body in released for j in robot.joints_to(body)] if robot.actuators else robot.joints
    bare = [joint for joint in bare if joint not in robot.followers | passive_joints(wheels)]
    stated = np.where(model.jnt_actfrclimited, np.abs(model.jnt_actfrcrange).max(axis=1), np.inf)
    efforts = {joint: float(stated[joint]) for joint in bare}
    actuators = useful_actuators(robot)
    for joint in {joint for item in actuators for joint in item.joints} & set(robot.joints):
        direct = sum(item.effort_limit for item in actuators if item.joint == joint)
        efforts[joint] = min(direct or np.inf, float(stated[joint]))
    return dict(sorted(efforts.items()))


def useful_actuators(robot: Anatomy) -> list[Actuator]:
    """Without those that are switched off, that act on props or locked joints, or on a follower of a driven joint."""
    model, direct = robot.model, {item.joint for item in robot.actuators}
    leaders = dict(zip(model.eq_obj1id[robot.joint_equalities], model.eq_obj2id[robot.joint_equalities], strict=True))
    movable = {joint for joint in robot.joints + robot.base_joints if leaders.get(joint, -1) not in direct}
    useful = []
    for item in robot.actuators:
        group = int(model.actuator_group[item.id])
        off = (0 <= group <= 30 and model.opt.disableactuator >> group & 1) or not (item.gear and item.effort_limit)
        if not off and (not item.joints or movable & set(item.joints)):
            useful.append(item)
    return useful


def choose_drives(robot: Anatomy, legs: list[Leg], wheels: list[Wheel], efforts: dict[int, float]) -> Drives:
    own, rolling = useful_actuators(robot), [wheel.joint for wheel in wheels if wheel.joint in efforts]
    drives = Drives(efforts, _replaced_by_servos(robot, own, legs, rolling))
    kept = [item for item in own if item not in drives.replaced]
    bare = [joint for joint in efforts if not any(joint in item.joints for item in kept)]
    drives.servos = _servos(robot, bare, legs, wheels, efforts)

    wanted, own_servos = _joints_for_the_task(robot, legs, wheels), _own_servos(kept, rolling, len(bare))
    targets: dict[int, str] = {joint: servo.type for joint, servo in drives.servos.items()}
    targets |= {item.joints[0]: item.control for item in own_servos}
    drives.by_position = [joint for joint in sorted(targets) if targets[joint] == "position" and joint in wanted]
    drives.by_velocity = [joint for joint in sorted(targets) if targets[joint] == "velocity"]

    others = [item for item in kept if item not in own_servos]
    # Beside servos, the policy takes on other actuators only where the robot needs them to get about.
    if legs or rolling:
        others = [item for item in others if wanted & set(item.joints) or item in thrusters(robot)]
    elif own_servos or len(bare) > len(kept):
        others = [item for item in others if robot.mobile and item.joint is None]
    drives.by_control = others
    used = [*others, *(item for item in own_servos if item.joint in wanted), *drives.replaced]
    drives.idle = [item.name for item in robot.actuators if item not in used]
    return drives


def _own_servos(actuators: list[Actuator], rolling: list[int], added: int) -> list[Actuator]:
    """Those that can take a joint's target, if servos are the most: one servo finger makes no servo arm."""
    alone = [item for item in actuators if sum(item.joint in other.joints for other in actuators) == 1]
    servos = [item for item in alone if item.control == ("velocity" if item.joint in rolling else "position")]
    return servos if 2 * (len(servos) + added) > len(actuators) + added else []


def _replaced_by_servos(robot: Anatomy, own: list[Actuator], legs: list[Leg], rolling: list[int]) -> list[Actuator]:
    """Torque motors, with which a policy must first learn to hold a pose, and servos that hold what should turn."""
    # A servo that no action moves would hold its joint, and with it the joint that it follows.
    followers = [item for item in robot.actuators if item not in own and item.joint in robot.joints]
    if robot.mobile and not (legs or rolling):  # nothing tells what gains would suit
        return followers
    motors = {item.joint for item in own if item.control == "force"}
    held_wheels = {item.joint for item in own if item.joint in rolling and item.control == "position"}
    shared = {joint for item in own if not _is_plain(robot, item) for joint in item.joints}
    return followers + [item for item in own if item.joint in (motors | held_wheels) - shared - {None}]


def _is_plain(robot: Anatomy, actuator: Actuator) -> bool:
    """A servo in its place loses nothing that the file says about the hardware."""
    low, high = actuator.effort_range
    lags = actuator.dynamics != "none" or actuator.delay
    has_rotor = robot.model.actuator_armature[actuator.id] or robot.model.actuator_damping[actuator.id]
    return actuator.joint is not None and actuator.control in _PLAIN and low == -high and not (lags or has_rotor)


def _joints_for_the_task(robot: Anatomy, legs: list[Leg], wheels: list[Wheel]) -> set[int]:
    """A robot on legs or wheels keeps its arms and head still."""
    rolling = [wheel for wheel in wheels if not wheel.caster]
    joints = {joint for leg in legs for joint in robot.joints_to(leg.foot)}
    joints |= {joint for wheel in rolling for joint in (wheel.joint, wheel.swivel) if joint is not None}
    return joints or set(robot.joints)


def _servos(
    robot: Anatomy, joints: list[int], legs: list[Leg], wheels: list[Wheel], efforts: dict[int, float]
) -> dict[int, ActuatorCfg]:
    servos = limb_servos(robot, joints)
    if robot.falls and not (legs or thrusters(robot)):
        carrying = [j for wheel in wheels for j in robot.joints_to(robot.model.jnt_bodyid[wheel.joint])]
        servos |= {joint: bearing_servo(robot, joint, robot.size, 1 / 3) for joint in carrying or joints}
    if legs:
        servos |= leg_servos(robot, legs, efforts)
    for item in robot.actuators:  # gains that the file states are no guess
        if item.joint is not None and item.control == "position":
            servos[item.joint] = ActuatorCfg((), kp=item.kp, kd=max(item.kd, 0.0))
    rolling = [wheel for wheel in wheels if wheel.joint in efforts]
    servos |= {wheel.joint: wheel_servo(robot, wheel, len(rolling)) for wheel in rolling}
    return {j: replace(servos[j], effort_limit=efforts[j] if np.isfinite(efforts[j]) else None) for j in joints}
