"""Describes, as plain data, what a policy of a task sees and does."""

from typing import Any

from mjfleet.env.env import Env
from mjfleet.env.term import function_of

Interface = dict[str, Any]


def describe(env: Env) -> Interface:
    observations = {
        name: {
            "size": group.size,
            "history": group.cfg.history,
            "terms": [
                {
                    "name": label,
                    "func": getattr(function_of(term.cfg), "__name__", "custom"),
                    "size": term.size,
                    "scale": term.cfg.scale,
                    "clip": term.cfg.clip and list(term.cfg.clip),
                }
                for label, term in group.terms.items()
            ],
        }
        for name, group in env.observations.groups.items()
    }
    actions = [
        {"name": name, "func": type(term).__name__, "labels": list(term.labels), **term.describe()}
        for name, term in env.actions.terms.items()
    ]
    return {"observations": observations, "actions": actions, "control_period": env.dt}


def difference(ours: Interface, theirs: Interface, groups: tuple[str, ...] = ("actor", "critic")) -> str | None:
    """The first way in which a policy for one interface would misread the other, in words."""
    left, right = _layout(ours, groups), _layout(theirs, groups)
    for key in left | right:
        if left.get(key) != right.get(key):
            return f"{key} is {left.get(key, 'absent')} in the first and {right.get(key, 'absent')} in the second"
    return None


def _layout(interface: Interface, groups: tuple[str, ...]) -> dict[str, object]:
    layout: dict[str, object] = {}
    for name, group in interface["observations"].items():
        if name in groups:
            for term in group["terms"]:
                for aspect in ("size", "func", "scale", "clip"):
                    layout[f"the {aspect} of observation {name}.{term['name']}"] = term[aspect]
            layout[f"the order of observation group {name}"] = [term["name"] for term in group["terms"]]
            layout[f"the history of observation group {name}"] = group["history"]
    for term in interface["actions"]:
        layout[f"the size of action {term['name']}"] = len(term["labels"])
        layout |= {f"the {aspect} of action {term['name']}": term.get(aspect) for aspect in ("func", "labels", "scale")}
    layout["the order of the actions"] = [term["name"] for term in interface["actions"]]
    return layout | {"the control period": round(interface["control_period"], 9)}
