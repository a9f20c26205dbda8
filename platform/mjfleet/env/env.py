"""A batch of worlds that run one task."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.env.adaptation import Adaptations
from mjfleet.env.cfg import EnvCfg
from mjfleet.env.compilation import compiled
from mjfleet.env.divergence.causes import causes_of
from mjfleet.env.managers.actions import ActionManager
from mjfleet.env.managers.cameras import CameraManager
from mjfleet.env.managers.control_laws import bind_control_laws
from mjfleet.env.managers.events import CommandManager, EventManager, ResetPlan
from mjfleet.env.managers.observations import ObservationManager, Observations
from mjfleet.env.managers.outcomes import Columns, MetricManager, RewardManager, TerminationManager
from mjfleet.env.preparation import ByVariant, Preparations
from mjfleet.env.random import Clock, Random
from mjfleet.env.randomization.cfg import Ranges
from mjfleet.env.randomization.disturbances import bind_provider, disturbances
from mjfleet.env.randomization.engine import Randomizer
from mjfleet.motion.clip import Motion
from mjfleet.scene.scene import Scene
from mjfleet.scene.selection import Selection
from mjfleet.sim.backend import Backend, BackendCfg, Overflow, Snapshot, rows_of
from mjfleet.sim.models import Combination, Models
from mjfleet.sim.registry import make_backend
from mjfleet.transfers import to_host, upload

log = logging.getLogger(__name__)
T = TypeVar("T")

Episodes = dict[str, Tensor]
"""A table of finished episodes: named columns with one row for each."""


@dataclass
class Blueprint:
    """All that an `Env` is built from. It can be pickled, and needs no files where it is unpickled."""

    cfg: EnvCfg
    models: Models
    world_ids: np.ndarray  # (worlds,) global ids, ascending
    variants: np.ndarray  # (worlds, axes)
    origins: np.ndarray  # (worlds, 3) m
    backend: BackendCfg
    seed: int
    motion: Motion | None = None
    prepared: dict[str, ByVariant] = field(default_factory=dict)


@dataclass
class Moves:
    """Worlds that get other variants."""

    world_ids: np.ndarray
    variants: np.ndarray
    compiled: dict[Combination, mujoco.MjModel]


@dataclass
class Endings:
    """The worlds whose episode ended in a step."""

    ids: Tensor
    observations: Observations
    """What they saw last, before their reset."""
    episodes: Episodes


@dataclass
class Transition:
    """The result of one step. Worlds that ended are reset already, and `observations` shows their new start."""

    observations: Observations
    reward: Tensor
    terminated: Tensor
    truncated: Tensor
    diverged: Tensor
    """The physics or a term broke down. These worlds are `terminated` too, with a reward of 0."""
    reward_terms: Tensor  # (worlds, terms), weighted, per second
    metrics: Tensor  # (worlds, terms)
    endings: Endings | None
    causes: dict[int, str]
    """For each world that diverged: `physics`, or the config key of the term that broke down."""


class Env:
    """Steps every world, and resets those that end. `ids` index this batch; `clock.world_ids` are global."""

    def __init__(
        self, blueprint: Blueprint, threads: int = 1, rehearsing: bool = False, sim: Backend | None = None
    ) -> None:
        self.cfg = cfg = blueprint.cfg
        self.sim = sim or make_backend(blueprint.backend, blueprint.models, blueprint.variants, threads)
        self.scene = Scene(cfg.scene, self.sim, blueprint.world_ids, blueprint.origins, rehearsing)
        self.num_envs, self.device, self.memory = self.sim.num_worlds, self.sim.device, self.scene.memory
        self.dt: float = cfg.substeps * self.scene.model.opt.timestep
        """s, the control period."""
        self.max_episode_steps = max(1, round(cfg.episode_length_s / self.dt))
        self.motion, self.preparations = blueprint.motion, Preparations(blueprint.prepared)
        if self.motion and cfg.motion.start == "first":
            self.max_episode_steps = max(clip.frames(self.dt) for clip in self.motion.clips)
        self.world_ids = blueprint.world_ids
        self._may_grow = blueprint.backend.grow and self.sim.capabilities.fixed_buffers
        world_ids = torch.tensor(blueprint.world_ids, device=self.device)
        self.clock = Clock(self.memory, world_ids, blueprint.seed, self.sim.generator)
        self.episode_return = self.memory.zeros("return", dtype=torch.float64)
        self.randomizer = Randomizer(self.scene, cfg.randomization, cfg.ranges)
        receivers: dict[str, Callable[[Any], object]] = {
            "curricula": self.configure,
            "ranges": self._set_ranges,
            "variants": self._move,
        }
        self.adaptations = Adaptations(self.device, receivers)
        self.selections: dict[str, Selection] = {}
        """Those that terms were given, by config key."""
        self.cameras = CameraManager(self)
        self.commands = CommandManager(self, cfg.commands)
        self.control_laws = bind_control_laws(self)
        self.actions = ActionManager(self, cfg.actions)
        self.events = EventManager(self, cfg.events)
        self.terminations = TerminationManager(self, cfg.terminations)
        self.rewards = RewardManager(self, cfg.rewards)
        self.metrics = MetricManager(self, cfg.metrics)
        self.observations = ObservationManager(self, cfg.observations)
        self._callers: tuple[Columns | ObservationManager, ...] = (
            self.terminations,
            self.rewards,
            self.metrics,
            self.observations,
        )
        self._calls = {False: [manager.calls for manager in self._callers]}  # by whether they are compiled
        self.provider, provided = bind_provider(self, cfg.provider if cfg.ranges.enabled else None)
        self.timers = [*self.commands.timers, *self.events.timers, *disturbances(self), *provided]
        self.settings = {f"rewards.{name}": self.rewards.weights[i] for i, name in enumerate(self.rewards.names)}
        """The numbers that a curriculum may change, as views of the tensors that hold them."""
        self.settings |= {
            f"commands.{name}": item.scale for name, item in self.commands.items() if item.scale is not None
        }

    def reset(self, ids: Tensor | None = None, given: ResetPlan | None = None) -> Observations:
        """Start a new episode in all worlds, in `ids`, or as a plan says. Returns the observations of all."""
        ids = given.ids.to(self.device) if given else self.sim.all_ids if ids is None else ids
        self.memory.clear(ids)
        self.clock.next_episode(ids)
        with self.clock.one_hash(ids):
            plan = self._plan_reset(ids)
            if given:
                given.overrule(plan)
            self.sim.reset(ids, plan.qpos, plan.qvel, plan.fields)
            self.scene.invalidate()
            self.cameras.start(ids)
            self.commands.resample(ids)
            for timer in self.timers:
                timer.start(ids)
            self.observations.record(ids)
        return self.observations.read()

    def step(self, action: Tensor, autoreset: bool = True) -> Transition:
        """Apply (worlds, actions) for one control period. Without `autoreset`, the caller resets what ends."""
        self.actions.apply(action)
        self.scene.step(self.cfg.substeps)
        self.clock.tick()
        with self.clock.one_hash():
            self.cameras.advance()
            causes, raw_rewards, metrics = self.terminations.compute(), self.rewards.compute(), self.metrics.compute()
            unsound_reward = raw_rewards.sum(dim=1) * 0  # NaN, which counts as true, unless it is finite
            diverged = (self.sim.diverged | self.observations.broken).logical_or_(unsound_reward)
            reward_terms = raw_rewards.masked_fill(diverged[:, None], 0.0)
            metrics = metrics.masked_fill(diverged[:, None], 0.0)
            reward = self._accumulate(reward_terms, metrics, diverged)
            terminated = self.terminations.failed | diverged
            done = causes.any(dim=1) | diverged

            broken, ended, *due = self._ids_of(diverged, done)
            blamed = {} if broken is None else causes_of(self, broken, raw_rewards)
            for timer, ids in zip(self.timers, due, strict=True):
                if ids is not None:
                    timer.fire(ids)
                    self.scene.invalidate()
            self.observations.record()
        endings = None if ended is None else self._endings(ended, causes[ended], terminated[ended], diverged[ended])
        observations = self.reset(ended) if endings and autoreset else self.observations.read()
        truncated = done ^ terminated
        return Transition(observations, reward, terminated, truncated, diverged, reward_terms, metrics, endings, blamed)

    @torch.inference_mode()
    def compile(self, enabled: bool = True) -> None:
        """Fuse the terms, for steps under `torch.inference_mode`. The first time takes a minute. No world changes."""
        if enabled not in self._calls:
            state = {name: rows.clone() for name, rows in self.memory.tensors().items()}
            self._calls[True] = [compiled(manager.terms, self.scene.invalidate) for manager in self._callers]
            self.memory.restore(self.sim.all_ids, state)
            self.scene.invalidate()
        for manager, calls in zip(self._callers, self._calls[enabled], strict=True):
            manager.calls = calls

    def stagger(self, ids: Tensor) -> None:
        """Cut the current episodes short at random, so that the worlds do not all time out together."""
        fraction = Random(self.clock, "stagger").uniform(1, ids)[:, 0]
        self.terminations.head_start[ids] = (fraction * self.max_episode_steps).long()

    def without_overflow(self, work: Callable[[], T], start: Snapshot | None = None) -> T:
        """Do some stepping. If a buffer overflows, grow it, go back to the state of now, and start again.

        `start` is a snapshot of that state, if the caller has one.
        """
        if start is None and self._may_grow:
            start = self.device_snapshot()
        while True:
            try:
                return work()
            except Overflow as overflow:
                self.grow(overflow)
                assert start is not None
                self.restore(start)

    def grow(self, overflow: Overflow) -> None:
        """Enlarge the buffers that overflowed, or raise the error if the config forbids that."""
        if not self._may_grow:
            raise overflow
        log.info("Warp's buffers grow to %s, and the steps run again.", overflow.sizes)
        self.sim.grow(overflow.sizes)

    def configure(self, settings: Mapping[str, float]) -> None:
        for name, value in settings.items():
            self.settings[name].fill_(value)

    def snapshot(self) -> Snapshot:
        """Everything that the worlds' future depends on, apart from what the fleet adapts."""
        return self._with_ids(to_host(self._state()))

    def device_snapshot(self) -> Snapshot:
        """The same, left on the device, which takes no wait."""
        return self._with_ids({name: rows.clone() for name, rows in self._state().items()})

    def restore(self, snapshot: Snapshot) -> None:
        """Take over those of a snapshot's worlds that are ours, whichever shard it came from."""
        _, ours, theirs = np.intersect1d(self.world_ids, snapshot["world_ids"].numpy(), return_indices=True)
        if len(ours):
            ids = torch.tensor(ours, device=self.device)
            rows = rows_of(snapshot, theirs)
            self.sim.restore(ids, {name[4:]: values for name, values in rows.items() if name.startswith("sim/")})
            self.memory.restore(ids, rows)
            self.clock.read_seeds()
            self.scene.invalidate()

    def _state(self) -> dict[str, Tensor]:
        return {f"sim/{name}": rows for name, rows in self.sim.state().items()} | self.memory.tensors()

    def _with_ids(self, state: dict[str, Tensor]) -> Snapshot:
        return {"world_ids": torch.from_numpy(self.world_ids.copy())} | state

    def _set_ranges(self, ranges: Ranges) -> None:
        self.randomizer.ranges = ranges

    def _move(self, moves: Moves | None) -> None:
        """The moved worlds must then be reset."""
        if moves is not None:
            _, ours, theirs = np.intersect1d(self.world_ids, moves.world_ids, return_indices=True)
            if len(ours):
                rows, variants = (torch.tensor(x, device=self.device) for x in (ours, moves.variants[theirs]))
                self.sim.set_variants(rows, variants, moves.compiled)

    def _plan_reset(self, ids: Tensor) -> ResetPlan:
        self.scene.ground.start_episodes(ids)
        variants = self.sim.variants[ids]
        qpos = self.scene.initial_qpos(variants, self.scene.env_origins[ids])
        fields = self.randomizer.start_episodes(ids, variants, self.clock)
        plan = ResetPlan(ids, qpos.clone() if self.scene.couplings else qpos, self.scene.initial_qvel(len(ids)), fields)
        self.commands.start(plan)
        self.events.edit(plan)
        self.provider.reset(plan)
        if self.scene.couplings:
            self.scene.couplings(plan.qpos, plan.qvel, qpos)
        return plan

    def _accumulate(self, reward_terms: Tensor, metrics: Tensor, diverged: Tensor) -> Tensor:
        """Add a step to the episodes' totals, and return its reward."""
        reward = reward_terms.sum(dim=1)
        if self.cfg.min_reward is not None:
            reward.clamp_(min=self.cfg.min_reward).masked_fill_(diverged, 0.0)
        reward *= self.dt
        self.episode_return += reward
        self.metrics.accumulate(metrics)
        return reward

    def _ids_of(self, diverged: Tensor, done: Tensor) -> list[Tensor | None]:
        """The worlds that diverged, those that ended, and the others for each timer that is due; None for none.

        This is the one time in a step that the host waits.
        """
        masks = torch.stack([self.sim.overflowed(), diverged, done, *(timer.due() for timer in self.timers)])
        overflowed, broken, ended, *due = masks.cpu().numpy()
        if overflowed.any():
            self.sim.report_overflow()
        found = [np.flatnonzero(mask) for mask in (broken, ended, *(mask & ~ended for mask in due))]
        if not any(sizes := [len(ids) for ids in found]):
            return [None] * len(found)
        return [ids if len(ids) else None for ids in upload(np.concatenate(found), self.device).split(sizes)]

    def _endings(self, ids: Tensor, causes: Tensor, terminated: Tensor, diverged: Tensor) -> Endings:
        lengths, sound = self.clock.step[ids], ~diverged
        metrics = dict(zip(self.metrics.names, self.metrics.episode_values(ids, lengths).T, strict=True))
        episodes = {
            "world": self.clock.world_ids[ids],
            "episode": self.clock.episode[ids],
            "return": self.episode_return[ids],
            "length": lengths,
            "success": (metrics["success"] > 0.5) & sound if "success" in metrics else ~terminated,
            **{f"variant/{name}": variants[ids] for name, variants in self.sim.world_to_variant.items()},
            **self.randomizer.episode_columns(ids),
            **self.adaptations.episode_columns(ids),
            "termination/diverged": diverged,
            **{f"termination/{name}": hit for name, hit in zip(self.terminations.names, causes.T & sound, strict=True)},
            **{f"metrics/{name}": values for name, values in metrics.items()},
            **self.scene.ground.end_episodes(ids, terminated),
        }
        return Endings(ids, self.observations.read(ids), episodes)


def join_episodes(tables: Sequence[Episodes]) -> Episodes:
    """Several tables as one, on the host. A table without rows may lack its columns too."""
    return to_host(stack_episodes(tables), copy=False)


def stack_episodes(tables: Sequence[Episodes]) -> Episodes:
    """The same, where the tables are."""
    filled = [table for table in tables if table]
    return {name: torch.cat([table[name] for table in filled]) for name in filled[0]} if filled else {}
