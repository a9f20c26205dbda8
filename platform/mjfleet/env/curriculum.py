"""Curricula. They run in the driver, on the whole fleet's statistics, and reach shards as plain numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from mjfleet.env.term import TermCfg, function_of, resolve_params
from mjfleet.errors import require, unknown, within


@dataclass(frozen=True, kw_only=True)
class CurriculumTermCfg(TermCfg):
    """After each iteration, `func(metrics, value)` gives the next value of a setting."""

    target: str
    """`rewards.NAME` is that reward's weight, and `commands.NAME` a factor on that command's ranges."""
    start: float | None = None
    """The value in the first iteration, if not the configured one."""


class CurriculumManager:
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

    def advance(self, metrics: Mapping[str, float]) -> None:
        self.settings = {key: float(term(metrics, self.settings[key])) for key, term in self._terms.items()}
