"""Which randomization terms change nothing."""

from collections.abc import Container, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from mjfleet.env.experiments import Condition, Experiment, without_effect
from mjfleet.env.randomization.cfg import RandomizationTermCfg

if TYPE_CHECKING:
    from mjfleet.env.task import Task

_LIKELY_CAUSES = {
    "body": "A body that is welded to the world does not move, whatever its mass or the force on it.",
    "actuator": "Does an action drive these actuators, and is their group enabled?",
    "joint": "Can these joints move, and does a term read or drive them?",
    "geom": "These geoms collide with nothing, and their body's mass is stated.",
    "mesh": "These meshes collide with nothing, and their body's mass is stated.",
    "camera": "Does a term read these cameras, and do they see anything?",
    "world": "",
}
_ONLY_IN_VIEW = ("body_color", "ground_color", "light_rot")  # what the first steps do not show may come into view
_FRICTION = (
    "Of two geoms, the one of higher priority or else the larger friction counts, and condim 1 has none. Select the "
    "other side of the contact too, or lower its friction; spin needs condim 4, and roll 6."
)


def idle_terms(task: "Task", names: Iterable[str], part: tuple[float, float] = (0.0, 1.0)) -> dict[str, str]:
    """What to tell a user of each term whose two ends, or those of a `part` of its range, give the same worlds."""
    terms = {name: task.cfg.randomization[name] for name in names}
    experiments = {name: item for name, term in terms.items() if (item := _experiment(task, name, term, part))}
    return {name: _explanation(terms[name], part) for name in without_effect(task, experiments)}


def masked_frictions(task: "Task", idle: Container[str] = ()) -> list[str]:
    """The larger friction of two geoms counts, so a range may work in part only. `idle` has keys to leave out."""
    terms = task.cfg.randomization if task.cfg.ranges.enabled else {}
    frictions = [name for name, term in terms.items() if term.field == "geom_friction"]
    masked = idle_terms(task, [name for name in frictions if f"task.randomization.{name}" not in idle], (0.0, 0.25))
    return [f"task.randomization.{name}, in the lowest quarter of its range: {text}" for name, text in masked.items()]


def _ends(term: RandomizationTermCfg, part: tuple[float, float]) -> tuple[float, float]:
    low, high = term.limits
    if low == high and not term.parameter.whole:  # a constant, which counts if another would differ
        return low, 2 * low
    return low + part[0] * (high - low), low + part[1] * (high - low)


def _experiment(task: "Task", name: str, term: RandomizationTermCfg, part: tuple[float, float]) -> Experiment | None:
    """None for a term that has one value only, such as a delay of [0, 0] that is there to be swept."""
    entity = term.entity if term.entity in task.cfg.scene.entities else next(iter(task.cfg.scene.entities))
    if term.parameter.lifecycle == "init":
        return _of_sizes(task, name, entity)
    low, high = _ends(term, part)
    if term.field in _ONLY_IN_VIEW:
        return None
    return None if low == high else Experiment(entity, Condition({name: (low, low)}), Condition({name: (high, high)}))


def _of_sizes(task: "Task", name: str, entity: str) -> Experiment | None:
    """The first variant that is trained on, against the last that differs from it by this term alone."""
    if entity not in task.scene.axes or not task.cfg.ranges.enabled:
        return None
    axis, sources = list(task.scene.axes).index(entity), task.scene.axes[entity].sources.values()
    bases = [replace(item, resize=tuple(step for step in item.resize if step.label != name)) for item in sources]
    first = int(task.variants[0, axis])
    alike = [index for index, base in enumerate(bases) if base == bases[first] and index != first]
    if not alike:
        return None
    return Experiment(entity, Condition(variants={axis: first}), Condition(variants={axis: alike[-1]}))


def _explanation(term: RandomizationTermCfg, part: tuple[float, float]) -> str:
    low, high = _ends(term, part)
    cause = _FRICTION if term.field == "geom_friction" else _LIKELY_CAUSES[term.parameter.element]
    return f"it has no effect: with {term.field} at {low:g} and at {high:g}, worlds behave the same. {cause}".strip()
