"""What a viewer shows: a policy running live, or a recorded episode."""

from collections.abc import Sequence
from functools import cache

import mujoco
import numpy as np
import torch

from mjfleet.env.env import Env
from mjfleet.evaluation.matrix import Matrix
from mjfleet.learn.policy import RunningPolicy
from mjfleet.training.rounds import run_in


class Playback:
    """Some worlds, each with its own variant."""

    dt: float

    def __init__(self, labels: Sequence[str], dt: float) -> None:
        self.labels, self.dt = [f"{n} {label}".strip() for n, label in enumerate(labels)], dt
        self.controls: dict[tuple[str, str], tuple[float, float]] = {}
        """What can be steered, as (command, axis), with its range."""

    def model(self, world: int) -> mujoco.MjModel:
        raise NotImplementedError

    def qpos(self, world: int) -> np.ndarray:
        raise NotImplementedError

    def advance(self, world: int, steering: Sequence[float] | None = None) -> None:
        """One control step. `steering` has a value for each of `controls`."""
        raise NotImplementedError

    def restart(self, world: int) -> None:
        raise NotImplementedError

    def goals(self, world: int) -> list[float]:
        """The present value of each of `controls`."""
        return []


class Recording(Playback):
    """(steps, nq) states that are `dt` seconds apart. It loops."""

    def __init__(self, model: mujoco.MjModel, states: np.ndarray, dt: float, label: str = "") -> None:
        super().__init__([label], dt)
        self._model, self.states, self._frame = model, states, 0

    def model(self, world: int) -> mujoco.MjModel:
        return self._model

    def qpos(self, world: int) -> np.ndarray:
        return self.states[self._frame]

    def advance(self, world: int, steering: Sequence[float] | None = None) -> None:
        self._frame = (self._frame + 1) % len(self.states)

    def restart(self, world: int) -> None:
        self._frame = 0


class Live(Playback):
    """The worlds go through the matrix's variants in turn. Only the one on show is stepped."""

    def __init__(self, matrix: Matrix, worlds: int) -> None:
        self.variants = [matrix.variants[n % len(matrix.variants)] for n in range(worlds)]
        super().__init__([matrix.task.scene.label(variant) for variant in self.variants], matrix.task.probe.dt)
        self._view = cache(matrix.task.scene.view)
        self._matrix, self._envs = matrix, dict[int, Env]()
        self._policies: dict[int, RunningPolicy] = {}
        for name, command in self.env(0).commands.items():
            if command.bounds is not None:
                self.controls |= {
                    (name, a): tuple(b) for a, b in zip(command.labels, command.bounds.tolist(), strict=True)
                }

    def model(self, world: int) -> mujoco.MjModel:
        return self._view(self.variants[world])[1]

    def env(self, world: int) -> Env:
        if world not in self._envs:
            matrix = self._matrix
            backend, variants = next(iter(matrix.backends.values())), np.array([self.variants[world]], dtype=int)
            env = self._envs[world] = Env(matrix.task.blueprint(np.array([world]), backend, variants))
            env.randomizer.ranges = matrix.ranges | {name: (v[0], v[0]) for name, v in matrix.cfg.sweep.items()}
            env.adaptations.receive(matrix.adapted)
            self._policies[world] = run_in(env, matrix.subjects[0].policy)
            env.reset()
        return self._envs[world]

    def qpos(self, world: int) -> np.ndarray:
        return self.env(world).sim.qpos[0].cpu().numpy().copy()

    @torch.no_grad()
    def advance(self, world: int, steering: Sequence[float] | None = None) -> None:
        env = self.env(world)
        env.without_overflow(lambda: env.step(self._policies[world](env.observations.read())))
        if steering is not None:
            # A timer or a reset may have drawn other goals, which the policy then sees for one step.
            for (name, axis), value in zip(self.controls, steering, strict=True):
                env.commands[name].value[0, env.commands[name].labels.index(axis)] = value

    def restart(self, world: int) -> None:
        self.env(world).reset()

    def goals(self, world: int) -> list[float]:
        commands = self.env(world).commands
        return [commands[name].value[0, commands[name].labels.index(axis)].item() for name, axis in self.controls]
