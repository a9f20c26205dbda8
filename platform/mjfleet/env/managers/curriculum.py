"""Curricula. They run in the driver, on the whole fleet's statistics, and reach shards as plain numbers."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from mjfleet.config import resolve_params
from mjfleet.env.adaptation import Adaptation, Round
from mjfleet.env.term import TermCfg, function_of
from mjfleet.errors import require, unknown, within


@dataclass(frozen=True, kw_only=True)
class CurriculumTermCfg(TermCfg):
    """After each iteration, `func(metrics, value)` gives the next value of a setting.

    `metrics` has the iteration, and the figures of rewards, metrics and episodes; NaN until there is one.
    """

    target: str
    """`rewards.NAME` is that reward's weight, and `commands.NAME` a factor on that command's ranges."""
    start: float | None = None
    """The value in the first iteration, if not the configured one."""


class CurriculumManager(Adaptation):
    reads_episodes = False

    def __init__(self, cfgs: Mapping[str, CurriculumTermCfg], settings: Mapping[str, float]) -> None:
        self.settings: dict[str, float] = {}
        """The value in force of each setting that has a curriculum. This is all of the state."""
        self._terms: dict[str, Callable[..., float]] = {}
        for name, cfg in cfgs.items():
            with within(f"task.curriculum.{name}"):
                if cfg.target not in settings:
                    raise unknown("target", cfg.target, settings)
                require(cfg.target not in self._terms, f"{cfg.target} has a curriculum already")
                func = function_of(cfg)
                self._terms[cfg.target] = partial(func, **resolve_params(func, cfg.params, positional=2))
                self.settings[cfg.target] = settings[cfg.target] if cfg.start is None else cfg.start

    def check(self, names: Iterable[str]) -> None:
        """Call each term once on made-up metrics, to find mistakes before the run starts."""
        metrics = dict.fromkeys(names, 0.0)
        for key, term in self._terms.items():
            with within(f"task.curriculum for {key}"):
                try:
                    term(metrics, self.settings[key])
                except KeyError as error:
                    raise unknown("metric", error.args[0], metrics) from error

    @property
    def value(self) -> dict[str, float]:
        return self.settings

    def advance(self, latest: Round) -> None:
        self.settings = {key: float(term(latest.metrics, self.settings[key])) for key, term in self._terms.items()}

    def metrics(self) -> dict[str, float]:
        return {f"curriculum/{name}": value for name, value in self.settings.items()}

    def state_dict(self) -> dict[str, Any]:
        return {"settings": self.settings}
