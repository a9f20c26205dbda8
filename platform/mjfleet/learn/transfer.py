"""Starts a learner's networks from those of another run, whose task may see and do other things."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from mjfleet.errors import ConfigError
from mjfleet.learn.algorithm import Learner
from mjfleet.learn.columns import Interface, Match, action_columns, match, observation_columns
from mjfleet.learn.networks import Network, Weights
from mjfleet.learn.normalizer import Normalizer


class _Misfit(Exception):
    """Why a network cannot take the stored weights."""


def start_from(
    learner: Learner, stored: Mapping[str, Any], old: Interface, new: Interface, changed: Mapping[str, str]
) -> list[str]:
    """Fill the networks from a learner's `stored` state, and say what was taken and what was not.

    `changed` tells, by network, of settings that make the stored weights mean something else.
    """
    actions, report = match(action_columns(old), action_columns(new)), []
    for name, network in learner.networks().items():
        groups = getattr(network, "groups", ())
        try:
            if name in changed or name not in stored:
                raise _Misfit(changed.get(name, "the checkpoint has none"))
            inputs = [_inputs(old, new, group) for group in groups or new["observations"]]
            if isinstance(network, Network) and len(groups) == 1:
                report += _fit(name, network, stored[name], inputs[0], actions if network is learner.policy else None)
            else:
                _copy(network, stored[name], same_layout=actions.identical and all(item.identical for item in inputs))
                report.append(f"Took the {name}.")
        except _Misfit as reason:
            if network is learner.policy:
                raise ConfigError(f"the policy cannot be taken: {reason}") from None
            report.append(f"Did not take the {name}, which starts anew: {reason}.")
    return report + _changed_parameters(old, new)


def _inputs(old: Interface, new: Interface, group: str) -> Match:
    """A network whose group a task lacks reads `actor` there, as a critic does."""
    return match(
        *(observation_columns(task, group if group in task["observations"] else "actor") for task in (old, new))
    )


def _copy(network: nn.Module, weights: Weights, same_layout: bool) -> None:
    shapes, stored = ({name: value.shape for name, value in state.items()} for state in (network.state_dict(), weights))
    if shapes != stored or not same_layout:
        raise _Misfit("its shape or its task's layout differs, and only a Network's inputs can be matched by name")
    network.load_state_dict(weights)


@torch.no_grad()
def _fit(name: str, network: Network, stored: Weights, inputs: Match, outputs: Match | None) -> list[str]:
    """The network then gives what the stored one would, in the units of its own task."""
    own = {key: value.to("cpu", copy=True) for key, value in network.state_dict().items()}
    sizes = [[len(value) for key, value in state.items() if key.endswith("bias")][:-1] for state in (stored, own)]
    if own.keys() != stored.keys() or sizes[0] != sizes[1]:
        raise _Misfit(f"its hidden layers are {sizes[0]}, and this run's {sizes[1]}")
    if not len(inputs.new) or (outputs and not len(outputs.new)):
        raise _Misfit(f"the two tasks have no {'action' if len(inputs.new) else 'observation'} of the same name")
    weights = dict(stored)
    _fit_inputs(weights, own, inputs, first="trunk.0.weight" if sizes[0] else "head.weight")
    if outputs:
        _fit_outputs(weights, own, outputs)
    network.load_state_dict(weights)
    spread = ", and the spread of its actions in place of algo.init_std" * ("log_std" in weights)
    notes = [
        (inputs.added, "New inputs, which start with zero weight"),
        (inputs.dropped, "Inputs that are gone, and count as their mean"),
        (outputs.added if outputs else [], "New actions, which start at zero"),
        (outputs.dropped if outputs else [], "Actions that are gone"),
    ]
    return [f"Took the {name} with its normalizer{spread}."] + [f"  {text}: {', '.join(x)}." for x, text in notes if x]


def _fit_inputs(weights: Weights, own: Weights, inputs: Match, first: str) -> None:
    old_mean, old_var, count = (weights[f"normalizer.{name}"] for name in ("mean", "var", "count"))
    mean, var = own["normalizer.mean"], own["normalizer.var"]
    mean[inputs.new] = inputs.factor * old_mean[inputs.old] + inputs.shift
    var[inputs.new] = inputs.factor.square() * old_var[inputs.old]
    # Each input gets its own count, so that the statistics of a new one settle at once, and the others' stay.
    counts = torch.zeros(len(mean), dtype=count.dtype)
    counts[inputs.new] = count.expand(len(old_mean))[inputs.old]
    rescaled = Normalizer.divisor_of(var[inputs.new]) / (inputs.factor * Normalizer.divisor_of(old_var[inputs.old]))
    layer = torch.zeros(len(weights[first]), len(mean))
    layer[:, inputs.new] = weights[first][:, inputs.old] * rescaled
    weights |= {first: layer, "normalizer.mean": mean, "normalizer.var": var}
    weights["normalizer.count"] = counts[0] if (counts == counts[0]).all() else counts


def _fit_outputs(weights: Weights, own: Weights, outputs: Match) -> None:
    head, bias = torch.zeros_like(own["head.weight"]), torch.zeros_like(own["head.bias"])
    head[outputs.new] = weights["head.weight"][outputs.old] * outputs.factor[:, None]
    bias[outputs.new] = weights["head.bias"][outputs.old] * outputs.factor + outputs.shift
    weights |= {"head.weight": head, "head.bias": bias}
    if "log_std" in own:
        own["log_std"][outputs.new] = weights["log_std"][outputs.old] + outputs.factor.abs().log()
        weights["log_std"] = own["log_std"]


def _changed_parameters(old: Interface, new: Interface) -> list[str]:
    """What the policy will read or do otherwise than it did, though the names are the same."""
    before = {term["name"]: term for term in old["observations"]["actor"]["terms"]}
    notes = [
        f"The {aspect} of observation {term['name']} was {before[term['name']][aspect]}, and is {term[aspect]}."
        for term in new["observations"]["actor"]["terms"]
        for aspect in ("params", "clip")
        if term["name"] in before and before[term["name"]][aspect] != term[aspect]
    ]
    if abs(old["control_period"] - new["control_period"]) > 1e-9:
        notes.append(f"The control period was {old['control_period']:g} s, and is {new['control_period']:g} s.")
    return notes
