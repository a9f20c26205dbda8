"""Which clips a task tracks, and how their files are read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from mjfleet.config import plain
from mjfleet.errors import require

Check = Literal["quaternion", "joint_order", "joint_limits", "floor", "sliding", "speed"]
JointOrder = Literal["model", "breadth_first", "alphabetical"]

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "inch": 0.0254}
USUAL_FPS = 30.0


@dataclass(frozen=True)
class MotionCfg:
    file: str | None = None
    """A clip as CSV, NPZ or Parquet, or a folder of them."""
    func: str | Callable[..., Any] | None = None
    """Makes the clip where no file is given. It returns named columns, as a recorded table has them."""
    params: dict[str, Any] = field(default_factory=dict)
    entity: str | None = None
    """The one that moves. By default the first."""
    fps: float | None = None
    """Of files that store no times. By default 30."""
    quaternion: Literal["xyzw", "wxyz"] | None = None
    """Of files that name no columns. By default the one in which the robot clearly stands on the floor."""
    joints: JointOrder | tuple[str, ...] | None = None
    """Their order in files that name no columns. By default the model's."""
    angle_unit: Literal["rad", "deg"] = "rad"
    length_unit: Literal["m", "cm", "mm", "inch"] = "m"
    height_offset: float = 0.0
    """m that are added to the root's height."""
    accept: tuple[Check, ...] = ()
    """Checks that only warn, for a clip that you know to be read right."""
    start: Literal["adaptive", "uniform", "first"] = "adaptive"
    """The frames at which episodes start. From the `first`, as in evaluation, they last as long as their clip."""

    def __post_init__(self) -> None:
        require(self.fps is None or 0 < self.fps < math.inf, "fps must be positive")
        require(math.isfinite(self.height_offset), "height_offset must be finite")
        require(self.func or not self.params, "params go with func")

    @property
    def given(self) -> bool:
        return bool(self.file or self.func)

    def reading(self) -> dict[str, Any]:
        """The settings that decide what the clips are, as plain data."""
        return plain(replace(self, start="first", accept=()))
