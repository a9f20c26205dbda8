"""A trained policy that labels the steps of another task."""

from collections.abc import Mapping

import torch
from torch import Tensor

from mjfleet.errors import ConfigError, require, unknown
from mjfleet.learn.columns import (
    Interface,
    Match,
    action_columns,
    changed_parameters,
    match,
    observation_columns,
    same_image,
)
from mjfleet.learn.policy import StoredPolicy, weights_sha256


class Teacher:
    """It finds its inputs by name in one of the student's groups, and acts in the student's order and units."""

    def __init__(self, stored: StoredPolicy, own: Interface, student: Interface, group: str | None) -> None:
        self._stored, self.sha256 = stored, weights_sha256(stored.weights)
        self._device = torch.device("cpu")
        self._policy = stored.on(self._device)
        self.state_size = self._policy.state_size
        self._inputs = {
            name: _source(name, own, student, group) for name in self._policy.groups if name not in stored.spaces.images
        }
        for name in set(self._policy.groups) - self._inputs.keys():
            require(
                same_image(name, own, student), f"it reads the image {name}, which this task lacks or makes otherwise"
            )
        self._actions = match(action_columns(own), action_columns(student))
        require(not self._actions.added, f"it has no action for {', '.join(self._actions.added)}")
        require(
            not self._actions.dropped, f"it also drives {', '.join(self._actions.dropped)}, which this task does not"
        )
        clips = [
            {label: term.get("clip") for term in task["actions"] for label in term["labels"]} for task in (own, student)
        ]
        require(clips[0] == clips[1], "its actions were clipped otherwise than this task's")

    @property
    def sources(self) -> list[str]:
        """The student's groups that it reads."""
        return [source for source, _ in self._inputs.values()]

    def __call__(self, observations: Mapping[str, Tensor], state: Tensor) -> tuple[Tensor, Tensor]:
        inputs = {name: columns.convert(observations[source]) for name, (source, columns) in self._inputs.items()}
        if state.device != self._device:
            self._device, self._policy = state.device, self._stored.on(state.device)
        actions, state = self._policy({**observations, **inputs}, state)
        return self._actions.convert(actions), state


def _source(name: str, own: Interface, student: Interface, chosen: str | None) -> tuple[str, Match]:
    """The first of the student's groups that has all that the teacher's group `name` had."""
    groups = student["observations"]
    if chosen is not None and chosen not in groups:
        raise unknown("algo.teacher_group", chosen, groups)
    faults = []
    for source in [chosen] if chosen else sorted(groups, key=lambda source: (source != "teacher", source != name)):
        columns = match(observation_columns(student, source), observation_columns(own, name))
        changes = changed_parameters(own, student, name, source)
        if not columns.added and not changes:
            return source, columns
        faults.append(
            f"{source} lacks {', '.join(columns.added)}." if columns.added else f"{source}: {' '.join(changes)}"
        )
    raise ConfigError(
        "no observation group of this task shows what it was trained on. "
        + " ".join(faults)
        + " Add a group named `teacher` with its terms, under the same names."
    )
