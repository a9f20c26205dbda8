"""The runs that are drawn as one: those of a configuration, over its seeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mjfleet.reporting.runs import Run, short_names
from mjfleet.storage.configs import group_by_configuration

_COLORS = ("#2f6fde", "#e8710a", "#1a9e6c", "#d6336c", "#8a5cd6", "#0fa3b8", "#b59500", "#8c6248", "#7a869a")
_OF_THE_TASK = ("reward/", "metrics/", "termination/")


@dataclass(frozen=True)
class Group:
    number: int
    label: str
    runs: dict[str, Run]
    """By their short names."""

    @property
    def color(self) -> str:
        return color(self.number)

    @property
    def first(self) -> Run:
        return next(iter(self.runs.values()))


def color(number: int) -> str:
    """Beyond the palette, hues step by the golden angle, which keeps neighbours apart."""
    return _COLORS[number] if number < len(_COLORS) else f"hsl({number * 137.5 % 360:.0f} 60% 48%)"


def group_runs(runs: Sequence[Run]) -> list[Group]:
    grouped = group_by_configuration(_with_guessed_tasks(runs))
    for indices in grouped.values():
        seeds = [runs[index].seed for index in indices if lacks_task(runs[index])]
        if len(set(seeds)) < len(seeds):  # nobody repeats a seed, unless something else has changed
            grouped = group_by_configuration([run.config for run in runs])
            break
    names = short_names(runs)
    return [
        Group(number, label, {names[index]: runs[index] for index in indices})
        for number, (label, indices) in enumerate(grouped.items())
    ]


def lacks_task(run: Run) -> bool:
    """Whether its task was made in Python, and so is not in its config."""
    return run.config is not None and not run.config.get("task")


def _with_guessed_tasks(runs: Sequence[Run]) -> list[dict[str, Any] | None]:
    """Their configs, where tasks made in Python are taken to be the same if they log the same terms."""
    configs, numbers = [], dict[frozenset[str], int]()
    for run in runs:
        config = run.config
        if config and lacks_task(run):
            terms = frozenset(key for key in run.curves if key.startswith(_OF_THE_TASK))
            config = config | {"task": {"name": f"Python task {numbers.setdefault(terms, len(numbers) + 1)}"}}
        configs.append(config)
    return configs
