"""What a task randomizes, and how widely."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mjfleet.env.randomization.parameters import PARAMETERS, Parameter
from mjfleet.errors import require, unknown
from mjfleet.scene.names import Patterns

Range = tuple[float, float]
Ranges = dict[str, Range]
"""The range in force of each term. A term that is left out is off."""


@dataclass(frozen=True)
class RandomizationTermCfg:
    """Draws a parameter for each episode, starting from the value in the world's own variant."""

    field: str
    range: Range
    strong: Range | None = None
    """A range around `range`, for `randomization=strong` and as the limit of automatic widening."""
    operation: Literal["set", "scale", "add"] = "set"
    distribution: Literal["uniform", "log_uniform", "normal"] = "uniform"
    """`normal` is centred in the range, and cut off at its ends, which are three deviations out."""
    entity: str = "robot"
    names: Patterns = ".*"
    axes: tuple[str, ...] | None = None
    shared: bool = False
    """One draw for all selected elements and axes, and not one each."""
    interval_s: Range | None = None
    """For `push` and `body_force`: bounds on the time between two."""
    duration_s: float | None = None
    """For `body_force`: how long it acts."""
    steps: int | None = None
    """For `geom_size` and `mesh_scale`: how many evenly spaced sizes become variants."""
    gain: str | None = None
    """For `law_gain`: which of the control law's `gains`."""

    def __post_init__(self) -> None:
        if self.field not in PARAMETERS:
            raise unknown("field", self.field, PARAMETERS)
        parameter, (low, high), (lowest, highest) = self.parameter, self.range, self.limits
        require(low <= high, f"range is reversed: [{low}, {high}]")
        require(lowest <= low and high <= highest, "strong must contain range")
        require(math.isfinite(highest - lowest), "ranges must be finite")
        require(lowest > 0 or self.distribution != "log_uniform", "log_uniform needs a positive range")
        for axis in set(self.axes or ()) - set(parameter.axes):
            raise unknown(f"axis of {self.field}", axis, parameter.axes)
        require(self.axes != (), "axes must not be empty")
        require(self.names == ".*" or parameter.element != "world", f"{self.field} has no elements to name")
        named = self.field == "law_gain"
        require((self.gain is not None) == named, f"{self.field} {'needs' if named else 'takes no'} gain")
        if parameter.whole:
            whole = all(float(end).is_integer() for end in (*self.range, *self.limits))
            require(whole and self.distribution == "uniform", f"{self.field} takes uniform whole control steps")
        for key, applies in [
            ("interval_s", parameter.lifecycle == "interval"),
            ("duration_s", self.field == "body_force"),
            ("steps", parameter.lifecycle == "init"),
        ]:
            value = getattr(self, key)
            require((value is not None) == applies, f"{self.field} {'needs' if applies else 'takes no'} {key}")
            require(value is None or (np.diff([0, *np.ravel(value)]) >= 0).all(), f"{key} is negative or reversed")
            require(value is None or np.min(value) > 0, f"{key} must be positive")
        if parameter.lifecycle == "init":
            plain = self.operation == "scale" and self.distribution != "normal" and lowest > 0
            require(plain, f"{self.field} takes operation: scale, and positive, uniform or log-uniform factors")

    @property
    def parameter(self) -> Parameter:
        return PARAMETERS[self.field]

    @property
    def limits(self) -> Range:
        return self.strong or self.range

    @property
    def axis_ids(self) -> list[int]:
        parameter = self.parameter
        return [parameter.axes.index(axis) for axis in self.axes or parameter.default_axes or parameter.axes]

    def bound(self, side: int, width: float) -> float:
        """The lower (0) or upper (1) end of the range at some width. At width 0, both are nearest to no change."""
        neutral = {"scale": 1.0, "add": 0.0, "set": self.parameter.nominal}[self.operation]
        centre = float(np.mean(self.range) if neutral is None else np.clip(neutral, *self.range))
        value = float(np.interp(width, (0, 1, 2), (centre, self.range[side], self.limits[side])))
        return float(round(value)) if self.parameter.whole else value


@dataclass(frozen=True)
class AdrCfg:
    """Automatic domain randomization (OpenAI et al. 2019): each end of each range moves on its own."""

    probability: float = 0.5
    """The share of episodes in which one term is pinned to one end of its range."""
    episodes: int = 32
    """How many such episodes judge an end."""
    widen_above: float = 0.8  # success rate
    narrow_below: float = 0.4
    step: float = 0.25  # in width

    def __post_init__(self) -> None:
        require(
            0 < self.probability <= 1 and self.episodes > 0 and self.step > 0,
            "probability, episodes and step must be positive, and probability at most 1",
        )
        require(0 <= self.narrow_below < self.widen_above <= 1, "need 0 <= narrow_below < widen_above <= 1")


@dataclass(frozen=True)
class RangesCfg:
    """How wide a task's ranges are: a point at width 0, each term's `range` at 1, and its `strong` at 2."""

    enabled: bool = True
    width: float = 1.0
    """With `schedule` or `adr`, the width at the start."""
    schedule: tuple[tuple[int, float], ...] = ()
    """[iteration, width] points, joined by straight lines."""
    adr: AdrCfg | None = None

    def __post_init__(self) -> None:
        require(all(0 <= width <= 2 for _, width in ((0, self.width), *self.schedule)), "widths must be within [0, 2]")
        require(
            (np.diff([0, *(point for point, _ in self.schedule)]) > 0).all(), "schedule's iterations must rise from 1"
        )
        require(not (self.schedule and self.adr), "choose schedule or adr")
        require(self.enabled or not (self.schedule or self.adr), "schedule and adr need enabled: true")
