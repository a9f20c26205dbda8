"""All that is wrong with a task, each with its fix."""

from dataclasses import dataclass

from mjfleet.diagnosis.actions import action_faults
from mjfleet.diagnosis.divergence import divergences
from mjfleet.diagnosis.physics import slow_settings
from mjfleet.env.randomization.effects import masked_frictions
from mjfleet.env.task import Task
from mjfleet.sim.backend import BackendCfg


@dataclass
class Findings:
    refused: list[str]
    """Training would not start."""
    faults: list[str]
    """It would start, on a robot that does not behave as its author meant."""
    advice: list[str]


def examine(task: Task, backend: BackendCfg) -> Findings:
    ineffective = task.ineffective()
    faults = divergences(task, backend) + [overlap.advice() for overlap in task.overlaps()]
    faults += [
        f"task.actions.{term}: {label} does nothing: {fault}" for (term, label), fault in action_faults(task).items()
    ]
    refused = [f"{key}: {reason}" for key, reason in ineffective.items()]
    return Findings(refused, faults, masked_frictions(task, ineffective) + slow_settings(task.probe))
