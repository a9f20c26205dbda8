"""Starts a learner's networks from those of another run, whose task may see and do other things."""

import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from mjfleet.errors import ConfigError
from mjfleet.learn.algorithm import Learner
from mjfleet.learn.columns import (
    Interface,
    Match,
    action_columns,
    changed_parameters,
    match,
    observation_columns,
    same_image,
)
from mjfleet.learn.nn.networks import Network, Weights
from mjfleet.learn.nn.normalizer import Normalizer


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
        images = getattr(network, "images", {})
        groups = [group for group in getattr(network, "groups", ()) if group not in images]
        try:
            if name in changed or name not in stored:
                raise _Misfit(changed.get(name, "the checkpoint has none"))
            for image in [image for image in images if not same_image(image, old, new)]:
                raise _Misfit(f"it reads the image {image}, which that run lacked or made otherwise")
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
    return report + changed_parameters(old, new, "actor", "actor")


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
    sizes = [[len(x) for key, x in state.items() if re.fullmatch(r"trunk.*bias", key)] for state in (stored, own)]
    encoders = [{key: x.shape for key, x in state.items() if key.startswith("encoders.")} for state in (stored, own)]
    if encoders[0] != encoders[1]:
        raise _Misfit("it has other images than this run's")
    if own.keys() != stored.keys() or sizes[0] != sizes[1]:
        raise _Misfit(f"its hidden layers are {sizes[0]}, and this run's {sizes[1]}")
    if not len(inputs.new) or (outputs and not len(outputs.new)):
        raise _Misfit(f"the two tasks have no {'action' if len(inputs.new) else 'observation'} of the same name")
    if outputs and not (network.linear_outputs or outputs.identical):
        raise _Misfit("its actions are bounded, so they must have the same order, scale and offset")
    weights, first = dict(stored), ["trunk.0.weight"] if sizes[0] else ["head.weight", "spread.weight"]
    _fit_inputs(weights, own, inputs, [key for key in (*first, "cell.gates.weight_ih") if key in own])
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


def _fit_inputs(weights: Weights, own: Weights, inputs: Match, layers: list[str]) -> None:
    """`layers` are those that read the inputs. Any further columns of theirs stay as they are."""
    old_mean, old_var, count = (weights[f"normalizer.{name}"] for name in ("mean", "var", "count"))
    mean, var = own["normalizer.mean"], own["normalizer.var"]
    mean[inputs.new] = inputs.factor * old_mean[inputs.old] + inputs.shift
    var[inputs.new] = inputs.factor.square() * old_var[inputs.old]
    # Each input gets its own count, so that the statistics of a new one settle at once, and the others' stay.
    counts = torch.zeros(len(mean), dtype=count.dtype)
    counts[inputs.new] = count.expand(len(old_mean))[inputs.old]
    rescaled = Normalizer.divisor_of(var[inputs.new]) / (inputs.factor * Normalizer.divisor_of(old_var[inputs.old]))
    for key in layers:
        layer = torch.zeros(len(weights[key]), len(mean))
        layer[:, inputs.new] = weights[key][:, inputs.old] * rescaled
        weights[key] = torch.cat([layer, weights[key][:, len(old_mean) :]], dim=1)
    weights |= {"normalizer.mean": mean, "normalizer.var": var}
    weights["normalizer.count"] = counts[0] if (counts == counts[0]).all() else counts


def _fit_outputs(weights: Weights, own: Weights, outputs: Match) -> None:
    head, bias = torch.zeros_like(own["head.weight"]), torch.zeros_like(own["head.bias"])
    head[outputs.new] = weights["head.weight"][outputs.old] * outputs.factor[:, None]
    bias[outputs.new] = weights["head.bias"][outputs.old] * outputs.factor + outputs.shift
    weights |= {"head.weight": head, "head.bias": bias}
    if "log_std" in own:
        own["log_std"][outputs.new] = weights["log_std"][outputs.old] + outputs.factor.abs().log()
        weights["log_std"] = own["log_std"]
