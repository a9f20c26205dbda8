"""What an evaluation runs."""

from dataclasses import dataclass, field
from typing import Literal

from mjfleet.errors import require


@dataclass(frozen=True)
class ThresholdCfg:
    min: float | None = None
    max: float | None = None

    def __post_init__(self) -> None:
        require(self.min is not None or self.max is not None, "give min, max or both")


@dataclass(frozen=True)
class StressCfg:
    """A search for the mildest conditions under which a policy fails."""

    episodes: int = 256
    """That look for failures, before any is narrowed down."""
    findings: int = 2
    """How many different failures are narrowed down, at most."""
    repeats: int = 4
    """Episodes that judge a condition while it is narrowed down."""
    failure_rate: float = 0.5
    """The share of failed episodes from which a condition counts as failing."""

    def __post_init__(self) -> None:
        require(min(self.episodes, self.findings, self.repeats) >= 1, "episodes, findings and repeats must be positive")
        require(0 < self.failure_rate < 1, "failure_rate must be within (0, 1)")


@dataclass(frozen=True)
class EvalCfg:
    episodes: int = 100
    """In each cell. Episode k has the same seed in all of them."""
    variants: Literal["all", "trained", "held_out"] | tuple[str, ...] = "all"
    backends: tuple[str, ...] = ()
    """By default the run's `backend`, or those of the fleet's groups."""
    sweep: dict[str, tuple[float, ...]] = field(default_factory=dict)
    """One or two of the task's randomization terms, each with the values to pin it to."""
    thresholds: dict[str, ThresholdCfg] = field(default_factory=dict)
    """Bounds that every cell must meet, on `success`, `return`, `length` or a metric."""
    confidence: float = 0.95
    worst: int = 8
    """How many of the worst episodes the report lists."""
    video: bool = False
    """Render the worst episode."""
    batch: int = 128
    """Episodes that an actor runs side by side. Results depend on it, to rounding, and not on the actors."""
    every: int | None = None
    """During training: evaluate after every so many iterations, and keep the best checkpoint."""
    pin: dict[str, float] = field(default_factory=dict)
    """Any number of randomization terms, each with its one value in all cells."""
    stress: StressCfg | None = None

    def __post_init__(self) -> None:
        require(self.episodes >= 1 and self.batch >= 1 and self.worst >= 0, "episodes and batch must be positive")
        require(len(self.sweep) <= 2, "a sweep has one or two parameters")
        require(self.pin.keys().isdisjoint(self.sweep), "a term is both in pin and in sweep")
        require(not (self.stress and self.sweep), "stress searches all terms, so leave sweep out. pin holds one still.")
        require(0 < self.confidence < 1, "confidence must be within (0, 1)")
        require(self.every is None or self.every >= 1, "every must be positive")
        for name, values in {"backends": self.backends or [0], "variants": self.variants, **self.sweep}.items():
            distinct = isinstance(values, str) or len(set(values)) == len(values) > 0
            require(distinct, f"{name} needs at least one value, and none twice")
