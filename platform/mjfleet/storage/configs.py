"""How the configs of several runs differ, and which runs repeat one experiment with another seed."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

Config = Mapping[str, Any]

UNSET = "(not set)"
"""Stands for the value of a key that a config lacks."""
NO_CONFIG = "no config"

# They say which repetition a run is, where it writes and how long it waits, and not what it learns.
_INCIDENTAL = (
    *("seed", "run", "logger", "train.checkpoint_every", "train.objective"),
    *("fleet.address", "fleet.queue", "fleet.wait_s", "fleet.timeout_s", "fleet.replace_s", "fleet.retries"),
)
_IMPLIED = {"algo.func": "ppo"}  # runs of format 1 had no other algorithm, and do not name it
# A label tries these first, since a user who changes one of them changes many other keys with it.
_TELLING = ("task.name", "algo.func", "backend.name", "randomization", "algo", "task", "scene")


def flatten(config: Config | None) -> dict[str, Any]:
    """The values by their dotted keys. A list is one value. So is an empty mapping, which may switch something on."""

    def leaves(node: Config, prefix: str) -> Iterator[tuple[str, Any]]:
        for key, value in node.items():
            if isinstance(value, Mapping) and value:
                yield from leaves(value, f"{prefix}{key}.")
            else:
                yield f"{prefix}{key}", value

    return dict(leaves(config or {}, ""))


def differences(configs: Sequence[Config | None]) -> dict[str, list[Any]]:
    """For each dotted key on which they differ, its value in each config, or `UNSET`.

    The seed, `run`, `logger` and the like are left out. A key that is null equals one that is missing.
    """
    flat = [(_IMPLIED if config and "algo" in config else {}) | flatten(config) for config in configs]
    keys = dict.fromkeys(key for values in flat for key in values if not _is_under(key, _INCIDENTAL))
    return {
        key: [values.get(key, UNSET) for values in flat]
        for key in keys
        if len({_comparable(values.get(key)) for values in flat}) > 1
    }


def group_by_configuration(configs: Sequence[Config | None]) -> dict[str, list[int]]:
    """The indices of the configs that have no `differences`, under a label that tells each group from the others.

    A config that is None or names no task, as that of a task made in Python, may hide any difference, so it is a
    group of its own.
    """
    differing = differences(configs)
    groups: dict[object, list[int]] = {}
    for index, config in enumerate(configs):
        settings = tuple(_comparable(values[index]) for values in differing.values())
        groups.setdefault(settings if config and config.get("task") else index, []).append(index)
    labels = _labels([configs[indices[0]] for indices in groups.values()])
    return dict(zip(labels, groups.values(), strict=True))


def format_value(value: Any) -> str:
    """As it would be written in an override."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def _labels(configs: Sequence[Config | None]) -> list[str]:
    """Each names the few keys that it takes to tell the configs apart."""
    known = [config for config in configs if config]
    differing = differences(known)
    keys = _telling_keys(differing, len(known))
    settings = (" ".join(f"{key}={format_value(differing[key][n])}" for key in keys) for n in range(len(known)))
    labels = [
        (next(settings) or flatten(config).get("task.name", "run")) if config else NO_CONFIG for config in configs
    ]
    totals, seen = Counter(labels), Counter[str]()
    numbered = []
    for label in labels:
        seen[label] += 1
        numbered.append(f"{label} #{seen[label]}" if totals[label] > 1 else str(label))
    return numbered


def _telling_keys(differing: Mapping[str, list[Any]], count: int) -> list[str]:
    """Those that each split configs which the keys before them left together."""

    def rank(key: str) -> tuple[int, bool]:
        section = next((n for n, prefix in enumerate(_TELLING) if _is_under(key, [prefix])), len(_TELLING))
        return section, UNSET in differing[key]

    chosen, marks = [], [tuple[object, ...]()] * count
    for key in sorted(differing, key=rank):
        refined = [(*mark, _comparable(value)) for mark, value in zip(marks, differing[key], strict=True)]
        if len(set(refined)) > len(set(marks)):
            chosen.append(key)
            marks = refined
    return chosen


def _is_under(key: str, prefixes: Sequence[str]) -> bool:
    return any(key == prefix or key.startswith(f"{prefix}.") for prefix in prefixes)


def _comparable(value: Any) -> object:
    """Hashable, with 1 equal to 1.0, a list to a tuple, and NaN to itself."""
    if isinstance(value, Mapping):
        return frozenset((key, _comparable(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_comparable, value))
    if value is None or value is UNSET:
        return None
    return value if isinstance(value, int | float | str) and value == value else repr(value)
