"""Names each input and output of a network, so that those of two tasks can be matched."""

import math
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

    def convert(self, old: Tensor) -> Tensor:
        """Rows of the old task's columns as the new one's, if nothing is `added`."""
        columns, factor, shift = (part.to(old.device) for part in (self.old, self.factor, self.shift))
        return factor * old[:, columns] + shift


def action_limits(interface: Interface) -> tuple[tuple[float, float], ...]:
    """From each term's clip, and from the ranges of what it sends."""
    limits = []
    for term in interface["actions"]:
        clip = 1.0 if term["func"] == "DifferentialIkAction" else term.get("clip") or math.inf
        absolute = isinstance(term.get("scale"), list) and "relative_to" not in term and "target_range" in term
        for number in range(len(term["labels"])):
            low, high = -clip, clip
            if absolute and term["scale"][number] and (targets := term["target_range"][number]):
                ends = sorted((target - term["offset"][number]) / term["scale"][number] for target in targets)
                if max(low, ends[0]) < min(high, ends[1]):
                    low, high = max(low, ends[0]), min(high, ends[1])
            limits.append((low, high))
    return tuple(limits)


def image_layouts(interface: Interface) -> dict[str, Any]:
    """Of all groups, by their names among the observations."""
    return {name: x for group in interface["observations"].values() for name, x in group.get("images", {}).items()}


def same_image(name: str, old: Interface, new: Interface) -> bool:
    """Whether both tasks have it, made in the same way. Its camera may have moved."""
    ours, theirs = (image_layouts(task).get(name, {}) for task in (old, new))
    return bool(ours) and all(ours[key] == theirs.get(key) for key in ("func", "shape", "dtype", "params"))


def changed_parameters(old: Interface, new: Interface, old_group: str, new_group: str) -> list[str]:
    """What a policy would read or do otherwise than it did, though the names are the same."""
    before = {term["name"]: term for term in old["observations"][old_group]["terms"]}
    notes = [
        f"The {aspect} of observation {term['name']} was {before[term['name']][aspect]}, and is {term[aspect]}."
        for term in new["observations"][new_group]["terms"]
        for aspect in ("params", "clip")
        if term["name"] in before and before[term["name"]][aspect] != term[aspect]
    ]
    if abs(old["control_period"] - new["control_period"]) > 1e-9:
        notes.append(f"The control period was {old['control_period']:g} s, and is {new['control_period']:g} s.")
    return notes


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
