"""From the policy's output to the actuators' controls."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from mjfleet.env.managers.history import History
from mjfleet.env.term import TermCfg, bind
from mjfleet.errors import require
from mjfleet.mirror import MirrorCfg

if TYPE_CHECKING:
    from mjfleet.env.env import Env


@dataclass(frozen=True)
class ActionTermCfg(TermCfg):
    """`func` is a subclass of `Action`."""

    mirror: MirrorCfg | None = None
    """For `algo.symmetry`, in place of the one that `func` states."""


class Action:
    """Turns its slice of the policy's output into controls, in `env.scene.ctrl`."""

    labels: tuple[str, ...]
    """A name for each action."""
    actuators: np.ndarray
    """The model ids of the actuators that it drives."""

    def __call__(self, action: Tensor) -> None:
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """What a deployment must know to do the same, as plain data."""
        return {}


class ActionManager:
    def __init__(self, env: "Env", cfgs: Mapping[str, ActionTermCfg]) -> None:
        self.terms: dict[str, Action] = {name: bind(env, f"actions.{name}", cfg) for name, cfg in cfgs.items()}
        owners: dict[int, str] = {}
        for name, term in self.terms.items():
            require(isinstance(term, Action), f"task.actions.{name}: func must be a subclass of Action")
            for actuator in term.actuators:
                owner, label = owners.setdefault(actuator, name), env.scene.actuators[actuator].name
                require(owner == name, f"task.actions: both {owner} and {name} drive {label!r}")
        self._sizes = [len(term.labels) for term in self.terms.values()]
        self.size = sum(self._sizes)
        self._delay, longest = env.randomizer.delay("action_delay")
        self._history = History(env.memory, "actions", max(2, longest + 1), self.size)

    @property
    def current(self) -> Tensor:
        """The policy's latest output; zero at the start of an episode."""
        return self._history.frames[:, -1]

    @property
    def previous(self) -> Tensor:
        return self._history.frames[:, -2]

    def apply(self, action: Tensor) -> None:
        self._history.push(action)
        arrived = self.current if self._delay is None else self._history.delayed(self._delay)
        for term, part in zip(self.terms.values(), arrived.split(self._sizes, dim=1), strict=True):
            term(part)
