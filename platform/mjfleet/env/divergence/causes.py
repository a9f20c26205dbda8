"""Tells, in the step that ends a diverged world's episode, which part of the task broke down."""

from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from mjfleet.env.env import Env

PHYSICS = "physics"


def causes_of(env: "Env", ids: Tensor, reward_terms: Tensor) -> dict[int, str]:
    """`physics`, or the config key of a term, for each of some worlds. Earlier links of the chain come first."""
    culprits: dict[str, Tensor] = {}
    for name, term in env.actions.terms.items():
        columns = [column for index in term.actuators for column in env.scene.actuators[index].columns]
        culprits[f"task.actions.{name}"] = ~env.scene.ctrl[ids][:, columns].isfinite().all(dim=1)
    for key, motors in env.control_laws.items():
        culprits[key] = ~env.scene.motors.latest[ids][:, motors.columns].isfinite().all(dim=1) & _calm(motors.vel[ids])
    culprits[PHYSICS] = env.sim.diverged[ids]
    culprits |= env.observations.broken_terms(ids)
    culprits["task.observations"] = env.observations.broken[ids]  # they broke before a snapshot was restored
    for name, values in zip(env.rewards.names, reward_terms[ids].T, strict=True):
        culprits[f"task.rewards.{name}"] = ~values.isfinite()
    hits = {key: mask.tolist() for key, mask in culprits.items()}
    # Last, finite rewards whose sum is not.
    return {world: next((k for k in hits if hits[k][row]), "task.rewards") for row, world in enumerate(ids.tolist())}


def _calm(speeds: Tensor) -> Tensor:
    """A law that is given a state that has blown up is not to blame."""
    return speeds.isfinite().all(dim=1)
