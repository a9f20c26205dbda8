"""The fleet as one Gymnasium vector environment. Every call is a round trip to the actors that it concerns."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, cast

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.error import ClosedEnvironmentError, ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from torch import Tensor

from mjfleet.adapters import shard_calls as remote
from mjfleet.adapters.shard_calls import Arrays
from mjfleet.env.cfg import EnvCfg
from mjfleet.env.managers.events import ResetPlan
from mjfleet.env.task import Task
from mjfleet.errors import require, within
from mjfleet.fleet.cfg import FleetCfg
from mjfleet.fleet.fleet import Fleet, checked_ids
from mjfleet.fleet.planning.footprint import require_room_to_plan
from mjfleet.sim.backend import BackendCfg
from mjfleet.sim.fields import NEVER_NEGATIVE, Payload, tensors

Ids = Sequence[int] | np.ndarray | Tensor


class FleetVectorEnv(VectorEnv):
    """Observations are a dict of groups, and rows go by global id.

    When episodes end, `info` has their `success`, `termination/...`, `metrics/...`, `variant/...` and
    `param/...`, each with Gymnasium's `_key` mask.
    """

    def __init__(
        self,
        task: EnvCfg,
        fleet: FleetCfg | None = None,
        backend: BackendCfg | None = None,
        seed: int = 0,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        fleet = fleet or FleetCfg()
        fleet.require_no_training("a vector environment")
        require_room_to_plan(fleet.num_envs)
        self._mode, self._cleanup = AutoresetMode(autoreset_mode), ExitStack()
        self.metadata = {"autoreset_mode": self._mode}
        self.task, self.num_envs = Task(task, fleet.num_envs, seed), fleet.num_envs
        self.task.require_effective()
        scheduled: dict[str, object] = {"a curriculum": task.curriculum, "randomization.schedule": task.ranges.schedule}
        scheduled |= {f"a curriculum on {name}": entity.curriculum for name, entity in self.task.scene.axes.items()}
        scheduled |= {f"the adaptation {name}": True for name in self.task.probe.adaptations.joined}
        for what, present in (scheduled | {"randomization.adr": task.ranges.adr}).items():
            require(not present, f"the task has {what}, which advances with the iterations of `mjfleet train` only")
        probe = self.task.probe
        groups: dict[str, Any] = {
            name: spaces.Box(-np.inf, np.inf, (group.size,)) for name, group in probe.observations.groups.items()
        }
        for name, image in probe.observations.images.items():
            in_bytes = image.dtype == torch.uint8
            groups[name] = (
                spaces.Box(0, 255, image.shape, np.uint8) if in_bytes else spaces.Box(-np.inf, np.inf, image.shape)
            )
        self.single_observation_space = spaces.Dict(dict(groups))
        self.single_action_space = spaces.Box(-np.inf, np.inf, (probe.actions.size,))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._latest = {name: np.zeros((self.num_envs, *box.shape), box.dtype) for name, box in groups.items()}
        self._started, self._ended = np.zeros((2, self.num_envs), dtype=bool)
        self.fleet = self._cleanup.enter_context(Fleet(self.task, fleet, backend or BackendCfg()))

    def reset(
        self, *, seed: int | list[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Arrays, dict[str, Any]]:
        """`options` may have one of `reset_mask`, `world_ids` and `plan`, to reset only some worlds."""
        options = options or {}
        require(len(options) <= 1 and options.keys() <= {"reset_mask", "world_ids", "plan"}, self.reset.__doc__ or "")
        plan, mask = options.get("plan"), np.asarray(options.get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        require(mask.shape == (self.num_envs,) and mask.dtype == bool, f"reset_mask must be {self.num_envs} booleans")
        ids = checked_ids(plan.ids if plan else options.get("world_ids", np.flatnonzero(mask)), self.num_envs)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = [int(seed) + world for world in range(self.num_envs)]
        require(seed is None or len(seed) == self.num_envs, f"give one seed, or a list of {self.num_envs}")
        require(all(item is None or 0 <= item < 2**63 for item in seed or ()), "seeds must be from 0 to 2**63 - 1")
        seeds = np.array([-1 if item is None else item for item in seed or [None] * self.num_envs])
        if plan:
            self._check(ids, {"qpos": plan.qpos, "qvel": plan.qvel, **tensors(plan.fields)})

        def arguments(rows: np.ndarray) -> tuple[Any, ...]:
            return seeds[ids[rows]], plan and _rows_of(plan, rows)

        for rows, seen in self._route(remote.reset, ids, arguments):
            for name, values in seen.items():
                self._latest[name][ids[rows]] = values
        self._started[ids], self._ended[ids] = True, False
        return self._observations(), {}

    def step(self, actions: np.ndarray) -> tuple[Arrays, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if not self._started.all() or (self._mode is AutoresetMode.DISABLED and self._ended.any()):
            raise ResetNeeded("reset every world before its first step and, without autoreset, after its last")
        actions = np.asarray(actions, dtype=np.float32)
        require(
            actions.shape == self.action_space.shape, f"actions must be {self.action_space.shape}, not {actions.shape}"
        )
        reward, (terminated, truncated) = np.zeros(self.num_envs), np.zeros((2, self.num_envs), dtype=bool)
        final, details = np.full(self.num_envs, None), cast(Arrays, {})
        same_step = self._mode is AutoresetMode.SAME_STEP
        everyone = np.arange(self.num_envs)
        for ids, step in self._route(remote.step, everyone, lambda ids: (actions[ids], self._ended[ids], same_step)):
            reward[ids], terminated[ids], truncated[ids] = step.reward, step.terminated, step.truncated
            ended = ids[step.terminated | step.truncated]
            for name, values in step.observations.items():
                self._latest[name][ids] = values
            for name, values in step.episodes.items():
                details.setdefault(name, np.zeros(self.num_envs, values.dtype))[ended] = values
            for row, world in enumerate(ended):
                final[world] = {name: values[row] for name, values in step.final.items()}
        done = terminated | truncated
        info: dict[str, Any] = details | {f"_{name}": done.copy() for name in details}
        if same_step and done.any():
            info = {"final_obs": final, "_final_obs": done, "final_info": info, "_final_info": done.copy()}
        self._ended = done & (not same_step)
        return self._observations(), reward, terminated, truncated, info

    def reset_worlds(self, worlds: Ids | ResetPlan) -> Arrays:
        """Reset by global ids, or by a plan for some. Only the actors that own them are called."""
        return self.reset(options={"plan" if isinstance(worlds, ResetPlan) else "world_ids": worlds})[0]

    def plan_reset(self, world_ids: Ids, fields: Sequence[str] = ()) -> ResetPlan:
        """A plan to edit: the initial state, and these fields, as they are without any randomization."""
        ids = checked_ids(world_ids, self.num_envs)
        require(len(self.task.split(ids)) == 1, "a plan is for worlds of one topology")
        variants = torch.from_numpy(self.task.variants[ids])
        scene = self.task.probe_of(self.task.variants[ids[0]]).scene
        scene.sim.capabilities.require(fields)
        qpos = scene.initial_qpos(variants, torch.from_numpy(self.task.origins[ids]).float())
        payload = cast(Payload, {name: scene.sim.nominal(name, variants) for name in fields})
        return ResetPlan(torch.from_numpy(ids), qpos, scene.initial_qvel(len(ids)), payload)

    def read_field(self, name: str, world_ids: Ids, elements: Ids | None = None) -> np.ndarray:
        """A model field of some worlds, as their engine holds it. `elements` are model ids."""
        self.task.probe.sim.capabilities.require([name])
        parts = self._route(remote.read_field, checked_ids(world_ids, self.num_envs), lambda rows: (name, elements))
        rows, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        return values[np.argsort(rows)]

    def write_field(self, name: str, world_ids: Ids, values: np.ndarray, elements: Ids | None = None) -> None:
        """Change a field of some worlds until their next reset."""
        ids, given = checked_ids(world_ids, self.num_envs), torch.tensor(np.asarray(values, dtype=float))
        self._check(ids, {name: given}, elements)
        self._route(remote.write_field, ids, lambda rows: (name, given[rows], elements))

    def close_extras(self, **kwargs: Any) -> None:
        self._cleanup.close()

    def _observations(self) -> Arrays:
        return {name: values.copy() for name, values in self._latest.items()}

    def _route(
        self, function: Callable[..., Any], ids: np.ndarray, arguments: Callable[[np.ndarray], tuple[Any, ...]]
    ) -> list[tuple[np.ndarray, Any]]:
        """Call the shards that own some of `ids`. Gives each one's rows of `ids`, with its answer."""
        if self.closed:
            raise ClosedEnvironmentError("the environment is closed")
        owned, calls = [], {}
        for key, shard in enumerate(self.fleet.shards):
            _, local, rows = np.intersect1d(shard.world_ids, ids, assume_unique=True, return_indices=True)
            if len(rows):
                owned.append(rows)
                calls[key] = (local, *arguments(rows))
        return list(zip(owned, self.fleet.call(function, calls), strict=True))

    def _check(self, ids: np.ndarray, arrays: dict[str, Tensor], elements: Ids | None = None) -> None:
        """Refuse bad values here, before some actors have taken them and others not."""
        given = {name: values for name, values in arrays.items() if values.numel()}
        if given:
            model = self.plan_reset(ids, [name for name in given if name not in ("qpos", "qvel")])
            examples = {"qpos": model.qpos, "qvel": model.qvel, **tensors(model.fields)}
        for name, values in given.items():
            with within(name):
                example = examples[name]
                shape = example.shape if elements is None else example[:, checked_ids(elements, example.shape[1])].shape
                require(values.shape == shape, f"expected shape {tuple(shape)}, not {tuple(values.shape)}")
                require(values.isfinite().all(), "values must be finite")
                require(name not in NEVER_NEGATIVE or (values >= 0).all(), "values must not be negative")


def _rows_of(plan: ResetPlan, rows: np.ndarray) -> ResetPlan:
    qpos, qvel = (state[rows] if state.numel() else state for state in (plan.qpos, plan.qvel))
    return ResetPlan(plan.ids, qpos, qvel, cast(Payload, {k: v[rows] for k, v in tensors(plan.fields).items()}))
