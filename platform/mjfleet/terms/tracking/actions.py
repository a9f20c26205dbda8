"""Actions that correct a clip."""

from typing import Any

from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.errors import require
from mjfleet.scene.selection import Selection
from mjfleet.terms.actions import JointAction, JointTargets, PerName
from mjfleet.terms.tracking.command import MotionCommand


class MotionPositionAction(JointAction):
    """Position targets around the reference's of `ahead` control steps later, by which the servos lag."""

    def __init__(
        self,
        env: Env,
        robot: Selection,
        command: MotionCommand,
        scale: PerName = 0.25,
        clip: float | None = None,
        ahead: int = 1,
    ) -> None:
        require(robot.entity is command.robot.entity, f"the clips move {command.robot.name}, and not {robot.name}")
        super().__init__(env, robot, JointTargets(env, robot, "position"), scale, [0.0] * len(robot.ids["joint"]), clip)
        self._command, self._ahead = command, ahead

    def __call__(self, action: Tensor) -> None:
        self._targets.send(self._command.ahead(self._ahead).joint_pos[:, self.robot.joint_ids] + self._scaled(action))

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"ahead": self._ahead}
