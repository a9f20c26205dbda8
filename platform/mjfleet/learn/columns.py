"""Names each input and output of a network, so that those of two tasks can be matched."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

Interface = Mapping[str, Any]


@dataclass(frozen=True)
class Column:
    """It holds `scale * (x - origin)` of a quantity x, such as a joint's angle or its target."""

    term: str
    key: tuple[Any, ...]
    scale: float = 1.0
    origin: float = 0.0


@dataclass
class Match:
    """Which of a new task's columns an old task has, and how to convert: `new = factor * old + shift`."""

    new: Tensor
    old: Tensor
    factor: Tensor
    shift: Tensor
    added: list[str]
    dropped: list[str]
    """Terms, with a count if it is only a part of one."""

    @property
    def identical(self) -> bool:
        same_order = torch.equal(self.new, self.old) and not (self.added or self.dropped)
        return same_order and bool((self.factor == 1).all() and (self.shift == 0).all())


def action_columns(interface: Interface) -> list[Column]:
    """An action is known by its kind and by what it drives, whatever its term is called."""
    columns, seen = [], Counter[tuple[str, str]]()
    for term in interface["actions"]:
        for number, label in enumerate(term["labels"]):
            seen[term["func"], label] += 1
            column = Column(term["name"], (term["func"], label, seen[term["func"], label]))
            if isinstance(term.get("scale"), list) and term["scale"][number]:
                column = replace(column, scale=1 / term["scale"][number], origin=term["offset"][number])
            columns.append(column)
    return columns


def observation_columns(interface: Interface, group: str) -> list[Column]:
    """An observation is known by its term's name and function, its element, and how many steps old it is."""
    layout = interface["observations"][group]
    frame = [
        Column(term["name"], (term["name"], term["func"], *element.key), element.scale * term["scale"], element.origin)
        for term in layout["terms"]
        for element in _elements(interface, term)
    ]
    return [replace(item, key=(*item.key, age)) for age in reversed(range(layout["history"])) for item in frame]


def match(old: Sequence[Column], new: Sequence[Column]) -> Match:
    places = {column.key: index for index, column in enumerate(old) if column.scale}
    pairs = [(index, places[column.key]) for index, column in enumerate(new) if column.key in places and column.scale]
    factors = [new[i].scale / old[j].scale for i, j in pairs]
    shifts = [new[i].scale * (old[j].origin - new[i].origin) for i, j in pairs]
    ours, theirs = [i for i, _ in pairs], [j for _, j in pairs]
    new_ids, old_ids = (torch.tensor(ids, dtype=torch.long) for ids in (ours, theirs))
    return Match(new_ids, old_ids, torch.tensor(factors), torch.tensor(shifts), _left(new, ours), _left(old, theirs))


def _elements(interface: Interface, term: Mapping[str, Any]) -> list[Column]:
    size = term["size"]
    if term["func"] == "last_action":
        return action_columns(interface)
    if term["func"] == "joint_pos_rel":
        return [Column("", (name,), 1.0, at) for name, at in zip(term["joint_names"], term["default_pos"], strict=True)]
    labels = interface["commands"][term["command"]]["labels"] if term["func"] == "command_value" else []
    if names := term.get("joint_names") or labels:
        return [Column("", (names[index % len(names)], index // len(names))) for index in range(size)]
    return [Column("", (size, index)) for index in range(size)]  # without names, only the same size is the same thing


def _left(columns: Sequence[Column], matched: Sequence[int]) -> list[str]:
    sizes = Counter(column.term for column in columns)
    left = sizes - Counter(columns[index].term for index in matched)
    return [term if count == sizes[term] else f"{count} of {term}" for term, count in left.items()]
