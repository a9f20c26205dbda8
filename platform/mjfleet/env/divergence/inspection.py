"""Runs the steps before a divergence again, to see how it came about."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.env.divergence.causes import PHYSICS
from mjfleet.env.env import Env, Transition
from mjfleet.scene.sensors.builtin import Sensor
from mjfleet.sim.backend import Snapshot

_RUNAWAY = 300.0  # rad/s or m/s, which no working mechanism's joint reaches


@dataclass
class Stretch:
    """Some steps that an env took, with all that it takes to repeat them."""

    start: Snapshot
    adapted: dict[str, Any]
    actions: Sequence[Tensor]


@dataclass
class Divergence:
    cause: str
    """`physics`, or the config key of a term."""
    detail: str
    world: int
    episode: int
    step: int
    variant: list[int]
    draws: dict[str, float]
    """Each randomization term's mean draw."""
    qpos: list[list[float]]
    """Before each of the last steps."""

    def message(self, variant: str) -> str:
        where = f"world {self.world}, at step {self.step} of its episode {self.episode}"
        draws = ", ".join(f"{name}={value:.4g}" for name, value in self.draws.items())
        setting = [f"variant {variant!r}"] * bool(variant) + [f"the draws {draws}"] * bool(draws)
        what = "The physics blew up" if self.cause == PHYSICS else f"{self.cause} gave a value that is NaN or absurd"
        return f"{what} in {where}{', with ' * bool(setting)}{' and '.join(setting)}. {self.detail}".strip()


def first_of_each_cause(transitions: Sequence[Transition]) -> dict[str, tuple[int, int]]:
    """The step and the world."""
    found: dict[str, tuple[int, int]] = {}
    for step, transition in enumerate(transitions):
        for world, cause in transition.causes.items():
            found.setdefault(cause, (step, world))
    return found


@torch.inference_mode()
def inspect(env: Env, stretches: Sequence[Stretch], step: int, world: int, ended: Transition) -> Divergence:
    """`ended` is the result of that step of the last stretch. The env is left as it was."""
    assert ended.endings is not None
    row = ended.endings.ids.tolist().index(world)
    facts: dict[str, Any] = {name: column[row].item() for name, column in ended.endings.episodes.items()}
    now = env.snapshot()
    with env.observations.keeping_evidence():
        states, substeps = _run_again(env, stretches, step, world)
        ctrl = env.scene.ctrl[world].cpu().numpy().copy()
        env.restore(now)
    states, cause = states[-facts["length"] :], ended.causes[world]
    draws = {
        name.removeprefix("param/"): x for name, x in facts.items() if name.startswith("param/") and np.isfinite(x)
    }
    return Divergence(
        cause,
        _blow_up(env, world, [*states, *substeps], ctrl)
        if cause == PHYSICS
        else _fastest_joint(env, [*states, *substeps][-1]),
        facts["world"],
        facts["episode"],
        facts["length"],
        env.sim.variants[world].tolist(),
        draws,
        [state.qpos.tolist() for state in states if np.isfinite(state.qpos).all()],
    )


@dataclass
class _State:
    qpos: np.ndarray
    qvel: np.ndarray

    @staticmethod
    def of(env: Env, world: int) -> "_State":
        return _State(*(values[world].double().cpu().numpy() for values in (env.sim.qpos, env.sim.qvel)))


class _Substeps(Sensor):
    def __init__(self, env: Env, world: int) -> None:
        self._env, self._world, self.states = env, world, list[_State]()

    def after_substep(self, first: bool) -> None:
        if not self._env.sim.diverged[self._world]:
            self.states.append(_State.of(self._env, self._world))


def _run_again(env: Env, stretches: Sequence[Stretch], step: int, world: int) -> tuple[list[_State], list[_State]]:
    """The states before each step, and after the sound substeps of the last."""
    states = []
    for stretch in stretches:
        env.restore(stretch.start)
        env.adaptations.receive(stretch.adapted)
        for action in stretch.actions[:step] if stretch is stretches[-1] else stretch.actions:
            states.append(_State.of(env, world))
            env.step(action)
    states.append(_State.of(env, world))
    env.actions.apply(stretches[-1].actions[step])
    env.scene.step(env.cfg.substeps, watcher := _Substeps(env, world))
    return states, watcher.states


def _fastest_joint(env: Env, state: _State) -> str:
    model, dof = env.scene.model, int(np.abs(state.qvel).argmax())
    joint = model.joint(model.dof_jntid[dof]).name
    return f"The physics was sound. Its fastest joint, {joint}, moved at {state.qvel[dof]:.3g} rad/s or m/s."


def _blow_up(env: Env, world: int, states: Sequence[_State], ctrl: np.ndarray) -> str:
    if not (np.isfinite(states[0].qpos).all() and np.isfinite(states[0].qvel).all()):
        return "Its state was not finite to begin with: look at the reset events."
    speeds = [np.abs(state.qvel).max() for state in states]
    calm = max((index for index, speed in enumerate(speeds) if speed < _RUNAWAY), default=0)
    models = env.sim.models
    model = models.compiled.get(tuple(env.sim.variants[world].tolist()), models.layout)
    data = mujoco.MjData(model)
    data.qpos[:], data.qvel[:], data.ctrl[:] = states[calm].qpos, states[calm].qvel, ctrl
    mujoco.mj_forward(model, data)
    growth = states[calm + 1].qvel if calm + 1 < len(states) else data.qacc
    dof = int(np.nan_to_num(np.abs(growth), nan=np.inf).argmax())
    joint = f"joint {model.joint(model.dof_jntid[dof]).name}"
    geoms = np.flatnonzero(model.body_rootid[model.geom_bodyid] == model.body_rootid[model.dof_bodyid[dof]])
    touching = [contact for contact in data.contact if np.isin(contact.geom, geoms).any() and contact.geom.min() >= 0]
    if touching and abs(data.qfrc_constraint[dof]) > abs(data.qfrc_smooth[dof]):
        deepest = min(touching, key=lambda contact: contact.dist)
        first, second = (f"{model.geom(i).name} (of {model.body(model.geom_bodyid[i]).name})" for i in deepest.geom)
        return (
            f"It began at {joint}, in the contact of {first} and {second}, {-1000 * deepest.dist:.1f} mm deep. "
            "Lower scene.option.timestep, soften the contact's solref, or exclude it."
        )
    return f"It began at {joint}. Lower scene.option.timestep or that joint's gains, or add armature."
