"""What is searched, and for what."""

from dataclasses import dataclass
from typing import Literal

from mjfleet.errors import require


@dataclass(frozen=True)
class OptimizeCfg:
    terms: tuple[str, ...] = ()
    """Randomization terms, each within its widest range, and sizes among their steps. The others are drawn."""
    variants: bool = False
    """Choose among the trained variants. Otherwise the episodes go through them."""
    controller: Literal["policy", "sequence"] | None = None
    """Without one, a checkpoint's policy acts, or else actions are zero."""
    hidden: tuple[int, ...] = ()
    """The layers of a `policy`. By default it is linear."""
    knots: int = 8
    """Of a `sequence` of actions from -1 to 1, evenly spaced over the episode."""
    measure: str = "return"
    """Or `success`, `length`, or a metric. One with `reduce: last` is of the final state."""
    goal: Literal["max", "min"] = "max"
    episodes: int = 4
    """For each candidate. All that are scored together have the same seeds."""
    population: int = 32
    generations: int = 40
    spread: float = 0.25
    """At the start, as a share of each range."""
    final_episodes: int = 100
    """That choose among the finalists, and as many again that measure the winner."""
    batch: int = 128
    """Episodes that an actor runs side by side."""

    def __post_init__(self) -> None:
        counts = (self.episodes, self.generations, self.final_episodes, self.batch, *self.hidden)
        require(min(counts) >= 1, "episodes, generations, final_episodes, batch and hidden must be positive")
        require(self.population >= 4 and self.knots >= 2, "population must be at least 4, and knots at least 2")
        require(0 < self.spread <= 1, "spread must be within (0, 1]")
        require(not self.hidden or self.controller == "policy", "hidden needs controller=policy")
        require(self.knots == OptimizeCfg.knots or self.controller == "sequence", "knots needs controller=sequence")
