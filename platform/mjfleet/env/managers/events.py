"""Commands and events: the terms that act on some worlds, at their reset or on a timer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from mjfleet.env.markers import Ghost
from mjfleet.env.term import Command, TermCfg, bind
from mjfleet.errors import require
from mjfleet.mirror import MirrorCfg
from mjfleet.sim.fields import Payload, tensors

if TYPE_CHECKING:
    from mjfleet.env.env import Env


def _unset() -> Tensor:
    return torch.zeros(0, device="cpu")


@dataclass
class ResetPlan:
    """How some worlds start their next episode. Reset events edit it in place.

    A plan that you pass to `reset` may leave things out, which then are as the task would have them.
    """

    ids: Tensor
    qpos: Tensor = field(default_factory=_unset)  # (ids, nq)
    qvel: Tensor = field(default_factory=_unset)
    """(ids, nv). A free joint has its linear velocity in the world frame, and then its angular one in its own."""
    fields: Payload = field(default_factory=Payload)

    def overrule(self, plan: "ResetPlan") -> None:
        """Write into a plan for the same worlds whatever this one states."""
        device = plan.qpos.device
        plan.qpos = self.qpos.to(device) if self.qpos.numel() else plan.qpos
        plan.qvel = self.qvel.to(device) if self.qvel.numel() else plan.qvel
        plan.fields.update(cast(Payload, {name: rows.to(device) for name, rows in tensors(self.fields).items()}))


@dataclass(frozen=True)
class TimedTermCfg(TermCfg):
    interval_s: tuple[float, float] | None = None
    """Bounds on the time between calls. Each world has its own timer."""

    def __post_init__(self) -> None:
        low, high = self.interval_s or (1.0, 1.0)
        require(0 < low <= high, f"interval_s must be positive and [low, high], not [{low}, {high}]")


@dataclass(frozen=True)
class CommandTermCfg(TimedTermCfg):
    """`func` is a subclass of `Command`. It draws a goal at each reset, and after each `interval_s`."""

    mirror: MirrorCfg | None = None
    """For `algo.symmetry`, in place of the one that `func` states."""


@dataclass(frozen=True)
class EventTermCfg(TimedTermCfg):
    """With `interval_s`, `func(env, ids)` runs on a timer. Without, `func(env, plan)` edits each reset."""


class Timer:
    """Counts down each world's control steps until it calls a function for that world."""

    def __init__(self, env: "Env", key: str, interval_s: tuple[float, float], call: Callable[[Tensor], None]) -> None:
        self._call, self._clock, self._stream = call, env.clock, ((f"{key}/timer", 1),)
        shortest, longest = torch.tensor(interval_s, device=env.device) / env.dt
        self._shortest, self._spread = shortest, longest - shortest  # control steps
        self._due_at = env.memory.zeros(f"{key}/timer", dtype=torch.long)

    def due(self) -> Tensor:
        return self._clock.step >= self._due_at

    def start(self, ids: Tensor) -> None:
        """At a reset, where the step is 0."""
        self._due_at[ids] = self._wait(ids)

    def fire(self, ids: Tensor) -> None:
        self._call(ids)
        self._due_at[ids] = self._clock.step[ids] + self._wait(ids)

    def _wait(self, ids: Tensor) -> Tensor:
        """Control steps until the next call."""
        along = self._clock.uniform(self._stream, ids)[:, 0]
        return (self._shortest + self._spread * along).round_().long()


class CommandManager(dict[str, Command]):
    """Commands by name."""

    def __init__(self, env: "Env", cfgs: Mapping[str, CommandTermCfg]) -> None:
        super().__init__()
        self.timers = []
        for name, cfg in cfgs.items():
            self[name] = bind(env, f"commands.{name}", cfg)
            require(isinstance(self[name], Command), f"task.commands.{name}: func must be a subclass of Command")
            if cfg.interval_s is not None:
                self.timers.append(Timer(env, f"commands.{name}", cfg.interval_s, self[name]))

    def start(self, plan: ResetPlan) -> None:
        for command in self.values():
            command.start(plan)

    def ghost(self, world: int) -> Ghost | None:
        return next(filter(None, (command.ghost(world) for command in self.values())), None)

    def resample(self, ids: Tensor) -> None:
        for command in self.values():
            command(ids)


class EventManager:
    def __init__(self, env: "Env", cfgs: Mapping[str, EventTermCfg]) -> None:
        self.timers = []
        self._on_reset: list[Callable[[ResetPlan], None]] = []
        for name, cfg in cfgs.items():
            event = bind(env, f"events.{name}", cfg, call_args=1)
            if cfg.interval_s is None:
                self._on_reset.append(event)
            else:
                self.timers.append(Timer(env, f"events.{name}", cfg.interval_s, event))

    def edit(self, plan: ResetPlan) -> None:
        for event in self._on_reset:
            event(plan)
