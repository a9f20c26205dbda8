"""How logs are cut up and replayed."""

from dataclasses import dataclass

from mjfleet.errors import require


@dataclass(frozen=True)
class IdentifyCfg:
    window_s: float | None = None
    """How long the model runs from each measured state. By default 1 s, or 0.2 s with a floating body."""
    latency_s: float | None = None
    """From a row's controls to their effect, besides any fitted delay term. By default it is fitted if it shows."""
    confidence: float = 0.95
    batch: int = 512
    """Worlds that an actor runs side by side."""

    def __post_init__(self) -> None:
        require(self.window_s is None or 0 < self.window_s < 1e3, "window_s must be positive, and in seconds")
        require(self.latency_s is None or 0 <= self.latency_s < 10, "latency_s must not be negative, and is in seconds")
        require(0 < self.confidence < 1 and self.batch >= 1, "confidence must be within (0, 1), and batch positive")
