"""What a task randomizes."""

from dataclasses import dataclass

from mjfleet.errors import require
from mjfleet.scene.names import Patterns


@dataclass(frozen=True)
class RandomizationTermCfg:
    """Draws the sliding friction of some geoms anew for each episode."""

    field: str
    range: tuple[float, float]
    entity: str = "robot"
    names: Patterns = ".*"

    def __post_init__(self) -> None:
        require(self.field == "geom_friction", "field must be geom_friction")
        require(0 < self.range[0] <= self.range[1], "range must be positive and [low, high]")
