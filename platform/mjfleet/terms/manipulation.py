"""Terms for an arm. `hand` selects one site, the point that grasps. An object is at its centre of mass."""

from typing import Any

import mujoco
import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.managers.actions import Action
from mjfleet.env.symmetry.reflection import Reflection
from mjfleet.env.term import Command, mirrored
from mjfleet.errors import require
from mjfleet.mirror import Mirror
from mjfleet.scene.rotations import quat_conjugate, quat_mul, rotvec_from_quat
from mjfleet.scene.selection import Selection
from mjfleet.scene.sensors.contact import ContactSensor
from mjfleet.terms.actions import JointTargets
from mjfleet.terms.commands import Range, bounds


class DifferentialIkAction(Action):
    """Moves a site by up to `scale` m a step, in the world frame, by damped least squares on the joints.

    With `rotation_scale` in rad, three more actions turn it. Without, it keeps its initial orientation.
    `workspace` bounds x, y and z of where it may be sent.
    """

    def __init__(
        self,
        env: Env,
        hand: Selection,
        scale: float = 0.03,
        rotation_scale: float | None = None,
        damping: float = 0.05,
        workspace: tuple[Range, Range, Range] | None = None,
    ) -> None:
        require(len(hand.names["site"]) == 1, f"select exactly one site, not {hand.names['site']}")
        require(damping > 0, "damping must be positive")
        self.labels = ("x", "y", "z", "roll", "pitch", "yaw")[: 3 if rotation_scale is None else 6]
        self._targets = JointTargets(env, hand, "position")
        self.actuators = self._targets.actuators
        self._env, self._hand, self._scale, self._rotation_scale = env, hand, scale, rotation_scale
        self._site = (int(hand.model_ids["site"][0]),)
        self._damping = damping**2 * torch.eye(6, device=env.device)
        self._workspace = workspace and bounds(env, **dict(zip("xyz", workspace, strict=True)))
        self._settings = {"site": hand.names["site"][0], "joint_names": list(hand.names["joint"]), "scale": scale}
        self._settings |= {"rotation_scale": rotation_scale, "damping": damping}
        self._settings |= {"target_range": self._targets.ranges(within_joint_limits=True)}
        self._settings |= {"workspace": workspace and [list(limits) for limits in workspace]}
        model, data = env.scene.model, mujoco.MjData(env.scene.model)
        data.qpos[:] = model.key("init").qpos
        mujoco.mj_kinematics(model, data)
        mujoco.mju_mat2Quat(level := data.xquat[0].copy(), data.site_xmat[self._site[0]])
        self._orientation = torch.tensor(level, dtype=torch.float32, device=env.device)

    def __call__(self, action: Tensor) -> None:
        hand, action = self._hand, action.clamp(-1, 1)
        shift = self._scale * action[:, :3]
        if self._workspace is not None:
            position = _hand_pos(self._env, hand)
            shift = (position + shift).clamp(*self._workspace.T) - position
        if self._rotation_scale is None:
            turn = rotvec_from_quat(quat_mul(self._orientation, quat_conjugate(hand.sites.quat_w[:, 0])))
        else:
            turn = self._rotation_scale * action[:, 3:]
        jacobian = self._env.sim.site_jacobians(self._site)[:, 0][..., hand.qvel_ids]
        # solve_ex, because solve would wait for the device to learn whether it succeeded.
        force = torch.linalg.solve_ex(
            jacobian @ jacobian.mT + self._damping, torch.cat([shift, turn], dim=1)[..., None]
        )[0]
        targets = self._targets.encoders() + (jacobian.mT @ force)[..., 0]
        self._targets.send(targets.clamp(*hand.joint_pos_limits.T))

    def describe(self) -> dict[str, Any]:
        return self._settings

    def mirror(self, reflection: Reflection) -> Mirror:
        shift = reflection.world_vector()
        return shift if self._rotation_scale is None else Mirror.join([shift, shift.negated()])


class GripperAction(Action):
    """One action for all selected finger joints: -1 sends them to `closed`, and 1 to `open`."""

    labels = ("grip",)

    def __init__(self, env: Env, robot: Selection, closed: float, open: float) -> None:
        self._targets = JointTargets(env, robot, "position")
        self.actuators = self._targets.actuators
        self._joints, self._offset, self._scale = robot.names["joint"], (open + closed) / 2, (open - closed) / 2

    def __call__(self, action: Tensor) -> None:
        self._targets.send((self._offset + self._scale * action.clamp(-1, 1)).expand(-1, len(self._joints)))

    def describe(self) -> dict[str, Any]:
        mapping = {"joint_names": list(self._joints), "offset": self._offset, "scale": self._scale, "clip": 1.0}
        return mapping | {"target_range": self._targets.ranges()}

    def mirror(self, reflection: Reflection) -> Mirror:
        return Mirror.unchanged(1)


@mirrored(Reflection.world_vector)
def hand_to_object(env: Env, hand: Selection, object: Selection) -> Tensor:
    """An observation: the way from the hand to the object, m."""
    return object.data.root_com_pos_w - hand.sites.pos_w[:, 0]


@mirrored(Reflection.world_vector)
def object_to_goal(env: Env, object: Selection, command: Command) -> Tensor:
    """An observation: the way from the object to a commanded position, m."""
    return command.value - (object.data.root_com_pos_w - env.scene.env_origins)


def object_goal_distance(env: Env, object: Selection, command: Command) -> Tensor:
    """m."""
    return object_to_goal(env, object, command).norm(dim=1)


def object_at_goal(env: Env, object: Selection, command: Command, radius: float) -> Tensor:
    """The object is within `radius` m of the goal."""
    return object_goal_distance(env, object, command) < radius


def object_lost(env: Env, hand: Selection, object: Selection, distance: float) -> Tensor:
    """A termination: the object is more than `distance` m from the hand."""
    return hand_to_object(env, hand, object).norm(dim=1) > distance


def hand_near_object(env: Env, hand: Selection, object: Selection, std: float) -> Tensor:
    """1 at the object, falling off over about `std` m."""
    return 1 - torch.tanh(hand_to_object(env, hand, object).norm(dim=1) / std)


def grasped(env: Env, sensor: ContactSensor) -> Tensor:
    """1 while all of the sensor's fingers touch."""
    return sensor.found.all(dim=1).float()


def lifted(env: Env, object: Selection, sensor: ContactSensor, height: float) -> Tensor:
    """Grows to 1 as the root of a `grasped` object rises to `height` m above the world's origin."""
    return grasped(env, sensor) * ((object.data.root_pos_w - env.scene.env_origins)[:, 2] / height).clamp(0, 1)


def carried_near_goal(env: Env, object: Selection, command: Command, sensor: ContactSensor, std: float) -> Tensor:
    """1 with the object held at the goal, falling off over about `std` m; 0 unless it is `grasped`."""
    return grasped(env, sensor) * (1 - torch.tanh(object_goal_distance(env, object, command) / std))


def _hand_pos(env: Env, hand: Selection) -> Tensor:
    return hand.sites.pos_w[:, 0] - env.scene.env_origins
