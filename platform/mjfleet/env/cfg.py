"""A task."""

from dataclasses import dataclass, field

from mjfleet.env.managers.actions import ActionTermCfg
from mjfleet.env.managers.curriculum import CurriculumTermCfg
from mjfleet.env.managers.events import CommandTermCfg, EventTermCfg
from mjfleet.env.managers.observations import ObservationGroupCfg
from mjfleet.env.managers.outcomes import MetricTermCfg, RewardTermCfg, TerminationTermCfg
from mjfleet.env.randomization.cfg import RandomizationTermCfg, RangesCfg
from mjfleet.env.term import TermCfg
from mjfleet.errors import require, unknown
from mjfleet.motion.cfg import MotionCfg
from mjfleet.scene.cfg import SceneCfg


@dataclass(frozen=True)
class EnvCfg:
    """A scene, and the terms that make a decision process of it."""

    scene: SceneCfg
    actions: dict[str, ActionTermCfg]
    observations: dict[str, ObservationGroupCfg]
    rewards: dict[str, RewardTermCfg] = field(default_factory=dict)
    terminations: dict[str, TerminationTermCfg] = field(default_factory=dict)
    commands: dict[str, CommandTermCfg] = field(default_factory=dict)
    events: dict[str, EventTermCfg] = field(default_factory=dict)
    randomization: dict[str, RandomizationTermCfg] = field(default_factory=dict)
    provider: TermCfg | None = None
    """A `RandomizationProvider`, which acts after the terms."""
    ranges: RangesCfg = field(default_factory=RangesCfg)
    """How widely to randomize. In a Hydra config, this is the top-level key `randomization`."""
    metrics: dict[str, MetricTermCfg] = field(default_factory=dict)
    curriculum: dict[str, CurriculumTermCfg] = field(default_factory=dict)
    name: str = "task"
    substeps: int = 4
    """Physics steps in one control step."""
    episode_length_s: float = 20.0
    min_reward: float | None = None
    """A floor on the total reward, per second. At 0, ending an episode early never pays."""
    motion: MotionCfg = field(default_factory=MotionCfg)
    """The clips that a `MotionCommand` plays. In a Hydra config, this is a top-level key."""

    def __post_init__(self) -> None:
        require(self.actions, "actions must have at least one term")
        require("actor" in self.observations, "observations must have a group named 'actor'")
        require(self.substeps >= 1, "substeps must be at least 1")
        require(0 < self.episode_length_s < float("inf"), "episode_length_s must be positive and finite")
        if self.motion_entity not in self.scene.entities:
            raise unknown("motion.entity", self.motion_entity, self.scene.entities)

    @property
    def motion_entity(self) -> str:
        return self.motion.entity or next(iter(self.scene.entities))
