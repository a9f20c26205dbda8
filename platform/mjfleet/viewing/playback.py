"""What a viewer shows: a task running live, or a recorded episode."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from typing import Literal

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.env.env import Env
from mjfleet.env.managers.observations import Observations
from mjfleet.env.markers import Ghost, Marker
from mjfleet.env.random import Random
from mjfleet.env.task import Task
from mjfleet.evaluation.matrix import Matrix
from mjfleet.learn.policy import RunningPolicy
from mjfleet.motion.clip import Motion
from mjfleet.motion.skeleton import Skeleton
from mjfleet.sim.models import Combination
from mjfleet.training.rounds import run_in
from mjfleet.viewing.following import Follower
from mjfleet.viewing.markers import markers_of

Untrained = Literal["zero", "random"]

_HISTORY_S = 5.0  # of reward terms


class Playback:
    """Some worlds, each with its own variant."""

    reward_names: tuple[str, ...] = ()
    share_ground = False
    """Whether the worlds have places of their own on one ground. Otherwise they all start at its origin."""

    def __init__(self, labels: Sequence[str], dt: float) -> None:
        self.labels, self.dt = [f"{n} {label}".strip() for n, label in enumerate(labels)], dt
        self.controls: dict[tuple[str, str], tuple[float, float]] = {}
        """What can be steered, as (command, axis), with its range."""
        self.status = ""
        """What acts, in a few words."""

    def page(self, world: int) -> range:
        """The worlds that are shown and stepped together with this one."""
        return range(world, world + 1)

    def model(self, world: int) -> mujoco.MjModel:
        raise NotImplementedError

    def qpos(self, world: int) -> np.ndarray:
        raise NotImplementedError

    def advance(self, world: int, steering: Sequence[float] | None = None) -> None:
        """One control step of a world's page. `steering` is for that world, with a value for each of `controls`."""
        raise NotImplementedError

    def restart(self, world: int) -> None:
        raise NotImplementedError

    def seconds(self, world: int) -> float:
        """How long a video of it is, unless the user says."""
        return 8.0

    def goals(self, world: int) -> list[float]:
        """The present value of each of `controls`."""
        return []

    def markers(self, world: int) -> dict[str, list[Marker]]:
        """By kind."""
        return {}

    def ghost(self, world: int) -> Ghost | None:
        return None

    def picture(self, world: int) -> np.ndarray | None:
        """What its policy sees, if it reads images."""
        return None

    def rewards(self, world: int) -> np.ndarray:
        """(steps, terms) of the last few seconds, weighted and per second."""
        return np.zeros((0, len(self.reward_names)))


class Recording(Playback):
    """(steps, nq) states that are `dt` seconds apart. It loops."""

    def __init__(
        self,
        model: mujoco.MjModel,
        states: np.ndarray,
        dt: float,
        label: str = "",
        ghost: Ghost | None = None,
        pictures: Sequence[np.ndarray] = (),
    ) -> None:
        super().__init__([label], dt)
        self._model, self.states, self._ghost, self._frame = model, states, ghost, 0
        self._pictures = pictures

    def picture(self, world: int) -> np.ndarray | None:
        return self._pictures[self._frame] if self._pictures else None

    def ghost(self, world: int) -> Ghost | None:
        return self._ghost and self._ghost.at(self._frame)

    def model(self, world: int) -> mujoco.MjModel:
        return self._model

    def qpos(self, world: int) -> np.ndarray:
        return self.states[self._frame]

    def seconds(self, world: int) -> float:
        return len(self.states) * self.dt

    def advance(self, world: int, steering: Sequence[float] | None = None) -> None:
        self._frame = (self._frame + 1) % len(self.states)

    def restart(self, world: int) -> None:
        self._frame = 0


class Clips(Playback):
    """A task's clips as they were read, with no physics. Each is a world, and loops."""

    def __init__(self, task: Task, motion: Motion) -> None:
        super().__init__([clip.name for clip in motion.clips], task.probe.dt)
        skeleton, self._model = Skeleton(task.probe.scene.model, task.cfg.motion_entity), task.scene.view()[1]
        self.states = [skeleton.scene_qpos(clip.every(self.dt)) for clip in motion.clips]
        self.status, self._frames = "the clip itself", [0] * len(self.states)

    def model(self, world: int) -> mujoco.MjModel:
        return self._model

    def qpos(self, world: int) -> np.ndarray:
        return self.states[world][self._frames[world]]

    def seconds(self, world: int) -> float:
        return len(self.states[world]) * self.dt

    def advance(self, world: int, steering: Sequence[float] | None = None) -> None:
        self._frames[world] = (self._frames[world] + 1) % len(self.states[world])

    def restart(self, world: int) -> None:
        self._frames[world] = 0


class Live(Playback):
    """The worlds go through the matrix's variants in turn, `per_page` at a time. Only the page on show is stepped.

    The matrix's first checkpoint acts, or without one the `untrained` policy.
    """

    def __init__(
        self,
        matrix: Matrix,
        worlds: int,
        per_page: int = 1,
        untrained: Untrained = "zero",
        follower: Follower | None = None,
    ) -> None:
        task = matrix.task
        self.variants = [matrix.variants[n % len(matrix.variants)] for n in range(worlds)]
        super().__init__([task.scene.label(variant) for variant in self.variants], task.probe.dt)
        self._matrix, self._per_page, self._untrained, self._follower = matrix, per_page, untrained, follower
        self._view, self._physics_data = cache(task.scene.view), cache(self._new_physics_data)
        self._pages: dict[range, list[_Batch]] = {}
        self.reward_names = task.probe.rewards.names
        self.share_ground = bool(task.cfg.scene.rough or task.cfg.scene.env_spacing)
        self._describe_policy()
        for name, command in task.probe_of(np.array(self.variants[0], dtype=int)).commands.items():
            if command.bounds is not None:
                ranges = zip(command.labels, command.bounds.tolist(), strict=True)
                self.controls |= {(name, axis): tuple(ends) for axis, ends in ranges}

    def page(self, world: int) -> range:
        first = world - world % self._per_page
        return range(first, min(first + self._per_page, len(self.variants)))

    def model(self, world: int) -> mujoco.MjModel:
        return self._view(self.variants[world])[1]

    def env(self, world: int) -> Env:
        """The env that holds a world, with the others of its page and topology."""
        return self._find(world)[0].env

    def qpos(self, world: int) -> np.ndarray:
        batch, row = self._find(world)
        return batch.env.sim.qpos[row].cpu().numpy().copy()

    def advance(self, world: int, steering: Sequence[float] | None = None) -> None:
        if self._follower and (subject := self._follower.poll()):
            self._matrix.replace_first(subject)
            self._describe_policy()
            for batches in self._pages.values():
                for batch in batches:
                    batch.update(self._matrix)
        for batch in self._batches(world):
            batch.step()
        if steering is not None:
            # A timer or a reset may have drawn other goals, which the policy then sees for one step.
            for goal, value in zip(self._goals(world), steering, strict=True):
                goal.fill_(value)

    def restart(self, world: int) -> None:
        batch, row = self._find(world)
        batch.env.reset(batch.env.sim.all_ids[row : row + 1])

    def goals(self, world: int) -> list[float]:
        return [goal.item() for goal in self._goals(world)]

    def markers(self, world: int) -> dict[str, list[Marker]]:
        batch, row = self._find(world)
        return markers_of(batch.env, row, self._physics_data(self.variants[world]))

    def ghost(self, world: int) -> Ghost | None:
        batch, row = self._find(world)
        return batch.env.commands.ghost(row)

    def picture(self, world: int) -> np.ndarray | None:
        batch, row = self._find(world)
        return batch.env.observations.picture(row)

    def seconds(self, world: int) -> float:
        motion = self._matrix.task.motion
        return motion.clips[world % len(motion.clips)].times[-1] if motion else super().seconds(world)

    def rewards(self, world: int) -> np.ndarray:
        batch, row = self._find(world)
        return np.array(batch.rewards)[:, row] if batch.rewards else super().rewards(world)

    def _goals(self, world: int) -> list[Tensor]:
        """Views of the commands' values."""
        batch, row = self._find(world)
        commands = batch.env.commands
        return [commands[name].value[row, commands[name].labels.index(axis)] for name, axis in self.controls]

    def _describe_policy(self) -> None:
        subjects = self._matrix.subjects
        self.status = f"iteration {subjects[0].checkpoint.iteration}" if subjects else f"{self._untrained} actions"

    def _new_physics_data(self, variant: Combination) -> mujoco.MjData:
        task, variants = self._matrix.task, np.array([variant], dtype=int)
        return mujoco.MjData(task.compiled(variants).get(variant, task.probe.scene.model))

    def _find(self, world: int) -> tuple["_Batch", int]:
        """A world's batch, and its row there."""
        batch = next(batch for batch in self._batches(world) if world in batch.env.world_ids)
        return batch, batch.env.world_ids.tolist().index(world)

    def _batches(self, world: int) -> list["_Batch"]:
        """Those of a world's page: one for each topology."""
        if (page := self.page(world)) not in self._pages:
            ids, variants = np.array(page), np.array([self.variants[n] for n in page], dtype=int)
            topologies = self._matrix.task.scene.topologies(variants)
            groups = [(topologies == topology).all(axis=1) for topology in np.unique(topologies, axis=0)]
            self._pages[page] = [_Batch(self._matrix, ids[rows], variants[rows], self._untrained) for rows in groups]
        return self._pages[page]


class _Batch:
    """An env, what acts in it, and its latest reward terms."""

    def __init__(self, matrix: Matrix, world_ids: np.ndarray, variants: np.ndarray, untrained: Untrained) -> None:
        self.env = env = Env(matrix.task.blueprint(world_ids, next(iter(matrix.backends.values())), variants))
        self.rewards: deque[np.ndarray] = deque(maxlen=max(2, round(_HISTORY_S / env.dt)))
        self._act = run_in(env, matrix.subjects[0].policy) if matrix.subjects else _untrained(env, untrained)
        self.update(matrix)
        env.reset()

    def update(self, matrix: Matrix) -> None:
        """Take the matrix's weights, ranges and curricula. Episodes and the policy's state go on, as in training."""
        self.env.randomizer.ranges = matrix.ranges | {name: (v[0], v[0]) for name, v in matrix.cfg.sweep.items()}
        self.env.adaptations.receive(matrix.adapted)
        if isinstance(self._act, RunningPolicy):
            self._act.policy.load_state_dict(matrix.subjects[0].policy.weights)

    @torch.no_grad()
    def step(self) -> None:
        env = self.env
        transition = env.without_overflow(lambda: env.step(self._act(env.observations.read())))
        self.rewards.append(transition.reward_terms.cpu().numpy().copy())


def _untrained(env: Env, kind: Untrained) -> Callable[[Observations], Tensor]:
    if kind == "zero":
        return lambda _: torch.zeros(env.num_envs, env.actions.size, device=env.device)
    random = Random(env.clock, "play/actions")
    return lambda _: 2 * random.uniform(env.actions.size) - 1
