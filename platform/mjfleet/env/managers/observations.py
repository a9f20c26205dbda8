"""What the policy and the critic see."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from operator import and_
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mjfleet.env.compilation import in_turn
from mjfleet.env.managers.history import History
from mjfleet.env.managers.images import ImageTerm
from mjfleet.env.term import TermCfg, bind
from mjfleet.errors import require, unknown, within
from mjfleet.mirror import MirrorCfg

if TYPE_CHECKING:
    from mjfleet.env.env import Env

Observations = dict[str, Tensor]
"""A (worlds, size) tensor for each group, and each image under `GROUP/TERM`."""

_ABSURD = 1e6  # no physical quantity in SI units is this large in a working simulation


@dataclass(frozen=True)
class ObservationTermCfg(TermCfg):
    """`func` returns (worlds, size), or an image. Noise is added first; then the value is clipped, then scaled."""

    noise: float = 0.0
    """Half the width of uniform noise, in the term's own unit."""
    clip: tuple[float, float] | None = None
    scale: float = 1.0
    delayed: bool = False
    """Whether a randomized `observation_delay` applies: true of sensors, but not of commands."""
    mirror: MirrorCfg | None = None
    """For `algo.symmetry`, in place of the one that `func` states."""

    def __post_init__(self) -> None:
        require(self.noise >= 0, "noise must not be negative")
        require(self.clip is None or self.clip[0] < self.clip[1], "clip must be [low, high]")


@dataclass(frozen=True)
class ObservationGroupCfg:
    """Terms, side by side. The policy reads the group `actor`; the critic reads `critic` if there is one."""

    terms: dict[str, ObservationTermCfg] = field(default_factory=dict)
    extends: str | None = None
    """An earlier group, whose terms come first, without their noise and delay. Its images are left out."""
    history: int = 1
    """How many steps are stacked, oldest first."""

    def __post_init__(self) -> None:
        require(self.terms or self.extends, "a group needs at least one term")
        require(self.history >= 1, "history counts the current step, so it is at least 1")


@dataclass
class ObservationTerm:
    key: str
    cfg: ObservationTermCfg
    compute: Callable[[], Tensor]
    size: int


class ObservationGroup:
    """Applies the noise, clip and scale of all its terms at once."""

    def __init__(
        self, env: "Env", name: str, cfg: ObservationGroupCfg, inherited: Mapping[str, ObservationTerm]
    ) -> None:
        self.cfg, self.terms = cfg, dict(inherited)
        self.images: dict[str, ImageTerm] = {}
        """By their names among the observations."""
        for label, term_cfg in cfg.terms.items():
            key = f"observations.{name}.terms.{label}"
            compute = bind(env, key, term_cfg)
            with within(f"task.{key}"):
                shape = tuple(compute().shape)
            require(
                len(shape) in (2, 4) and shape[0] == env.num_envs,
                f"task.{key}: returns {shape}, not (worlds, size), nor (worlds, channels, height, width)",
            )
            if len(shape) == 4:
                self.images[f"{name}/{label}"] = ImageTerm(env, key, term_cfg, compute, cfg.history)
            else:
                self.terms[label] = ObservationTerm(key, term_cfg, compute, shape[1])
        require(self.terms, f"task.observations.{name} needs a term besides its images, such as last_action")
        terms = list(self.terms.values())

        def per_column(values: list[float], neutral: float) -> Tensor | None:
            columns = [value for term, value in zip(terms, values, strict=True) for _ in range(term.size)]
            return torch.tensor(columns, device=env.device) if set(values) != {neutral} else None

        self._clock, self._stream = env.clock, tuple((term.key, term.size) for term in terms)
        self._zero = torch.zeros((), device=env.device)
        self._width = width = sum(term.size for term in terms)
        noise = [term.cfg.noise * (label in cfg.terms) for label, term in self.terms.items()]
        self._noise_spread = per_column([2 * half for half in noise], 0.0)
        self._low = per_column([term.cfg.clip[0] if term.cfg.clip else -math.inf for term in terms], -math.inf)
        self._high = per_column([term.cfg.clip[1] if term.cfg.clip else math.inf for term in terms], math.inf)
        self._scale = per_column([term.cfg.scale for term in terms], 1.0)
        self._history = History(env.memory, f"observations/{name}", cfg.history, width)
        self._late = per_column([float(t.cfg.delayed and label in cfg.terms) for label, t in self.terms.items()], 0.0)
        self._delay, longest = (None, 0) if self._late is None else env.randomizer.delay("observation_delay")
        if self._delay is not None:
            self._in_transit = History(env.memory, f"observations/{name}/in_transit", longest + 1, width)
        self.unmasked: list[tuple[Tensor | None, Tensor]] = []  # the last step's frame, and those of resets since
        self.size = cfg.history * width

    def record(self, values: Mapping[str, Tensor], ids: Tensor | None) -> Tensor:
        """Add a step for all worlds, or start the history of `ids`. Returns which of them were sane."""
        frame = torch.cat([values[term.key] for term in self.terms.values()], dim=1).float()
        if ids is not None:
            frame = frame[ids]
        if self._noise_spread is not None:
            frame += (self._clock.uniform(self._stream, ids) - 0.5).mul_(self._noise_spread)
        if self._low is not None or self._high is not None:
            frame.clamp_(self._low, self._high)
        if self._scale is not None:
            frame *= self._scale
        sane = frame.abs().amax(dim=1) < _ABSURD  # false for NaN too
        self.unmasked = [(ids, frame)] if ids is None else [*self.unmasked[-2:], (ids, frame)]
        frame = frame.where(sane[:, None], self._zero)
        if self._delay is not None and self._late is not None:
            if ids is None:
                self._in_transit.push(frame)
                frame = torch.where(self._late > 0, self._in_transit.delayed(self._delay), frame)
            else:
                self._in_transit.fill(ids, frame)
        if ids is None:
            self._history.push(frame)
        else:
            self._history.fill(ids, frame)
        return sane

    def broken_terms(self, ids: Tensor) -> dict[str, Tensor]:
        """By config key, which of these worlds' latest values were not sane."""
        insane = torch.zeros(len(self._clock.key), self._width, dtype=torch.bool, device=ids.device)
        for rows, frame in self.unmasked:
            insane[slice(None) if rows is None else rows] = ~(frame.abs() < _ABSURD)
        parts = insane[ids].split([term.size for term in self.terms.values()], dim=1)
        return {f"task.{term.key}": part.any(dim=1) for term, part in zip(self.terms.values(), parts, strict=True)}

    @property
    def value(self) -> Tensor:
        return self._history.frames.flatten(1)


class ObservationManager:
    def __init__(self, env: "Env", cfgs: Mapping[str, ObservationGroupCfg]) -> None:
        self.groups: dict[str, ObservationGroup] = {}
        for name, cfg in cfgs.items():
            if cfg.extends is not None and cfg.extends not in self.groups:
                with within(f"task.observations.{name}.extends"):
                    raise unknown("earlier group", cfg.extends, self.groups)
            inherited = self.groups[cfg.extends].terms if cfg.extends else {}
            self.groups[name] = ObservationGroup(env, name, cfg, inherited)
        self.terms = {term.key: term.compute for group in self.groups.values() for term in group.terms.values()}
        self.calls = in_turn(self.terms.values())
        self.images = {name: image for group in self.groups.values() for name, image in group.images.items()}
        self.broken = env.memory.zeros("observations_broken", dtype=torch.bool)
        """Worlds that showed NaN or absurd values. They see zeros, and the next step ends them as diverged."""

    def record(self, ids: Tensor | None = None) -> None:
        """Observe all worlds after a step, or `ids` after their reset."""
        values = dict(zip(self.terms, self.calls(), strict=True))
        broken = ~reduce(and_, (group.record(values, ids) for group in self.groups.values()))
        for image in self.images.values():
            broken |= image.record(ids)
        if ids is None:
            self.broken |= broken
        else:
            self.broken[ids] = broken

    def broken_terms(self, ids: Tensor) -> dict[str, Tensor]:
        found: dict[str, Tensor] = {}
        for group in self.groups.values():  # one that is inherited may be clipped in one group only
            found |= {key: hit | found.get(key, hit) for key, hit in group.broken_terms(ids).items()}
        found |= {f"task.{image.key}": image.broken[ids] for image in self.images.values()}
        return {key: hit & self.broken[ids] for key, hit in found.items()}

    @contextmanager
    def keeping_evidence(self) -> Iterator[None]:
        """Steps that are taken back leave no trace in what `broken_terms` tells."""
        kept = {group: group.unmasked for group in self.groups.values()}
        yield
        for group, frames in kept.items():
            group.unmasked = frames

    def read(self, ids: Tensor | None = None) -> Observations:
        """A copy of the latest observations."""
        values = {name: part.value for parts in (self.groups, self.images) for name, part in parts.items()}
        return {name: value.clone() if ids is None else value[ids] for name, value in values.items()}

    def picture(self, world: int) -> np.ndarray | None:
        """The images that one world's policy sees now, side by side, as (height, width, 3) bytes."""
        if not (pictures := [image.picture(world) for image in self.groups["actor"].images.values()]):
            return None
        height = max(len(picture) for picture in pictures)
        return np.hstack([np.pad(picture, [(0, height - len(picture)), (0, 0), (0, 0)]) for picture in pictures])
