"""The interval lifecycle: pushes and forces, on each world's own timer."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mjfleet.env.managers.events import ResetPlan, Timer
from mjfleet.env.random import Random
from mjfleet.env.randomization.sampler import Sampler
from mjfleet.env.term import TermCfg, bind
from mjfleet.errors import require, within
from mjfleet.scene.selection import SceneEntityCfg

if TYPE_CHECKING:
    from mjfleet.env.env import Env


@dataclass
class IntervalPlan:
    """What happens to some worlds between two steps."""

    ids: Tensor
    velocity_change: Tensor | None = None  # (ids, nv)
    bodies: Tensor | None = None  # model ids
    wrench: Tensor | None = None  # (ids, bodies, 6), in the world frame; it acts until replaced

    def apply(self, env: "Env") -> None:
        if self.velocity_change is not None:
            env.sim.set_velocity(self.ids, env.sim.qvel[self.ids] + self.velocity_change)
        if self.wrench is not None:
            assert self.bodies is not None, "a wrench needs bodies"
            env.sim.set_wrench(self.ids, self.bodies, self.wrench)


class RandomizationProvider:
    """Randomization as code, for what terms cannot say. It is built like a class term."""

    fields: tuple[str, ...] = ()
    """The `Payload` fields that `reset` writes, so that a backend which lacks one is refused at the start."""
    interval_s: tuple[float, float] | None = None

    def reset(self, plan: ResetPlan) -> None:
        """Edit the state and the fields that some worlds start with."""

    def interval(self, ids: Tensor) -> IntervalPlan:
        """Called on each world's timer, if there is an `interval_s`."""
        return IntervalPlan(ids)


def bind_provider(env: "Env", cfg: TermCfg | None) -> tuple[RandomizationProvider, list[Timer]]:
    provider = RandomizationProvider() if cfg is None else bind(env, "provider", cfg)
    require(isinstance(provider, RandomizationProvider), "task.provider: func must be a RandomizationProvider class")
    if provider.interval_s is None:
        return provider, []
    return provider, [Timer(env, "provider", provider.interval_s, lambda ids: provider.interval(ids).apply(env))]


class Disturbance(Timer):
    """Acts with the episode's magnitude, in a new random direction each time."""

    def __init__(self, env: "Env", sampler: Sampler) -> None:
        key, magnitudes = f"randomization.{sampler.name}", env.randomizer.applied(f"magnitude/{sampler.name}")
        assert magnitudes is not None and sampler.cfg.interval_s is not None
        super().__init__(env, key, sampler.cfg.interval_s, lambda ids: self._plan(ids).apply(env))
        self._env, self._elements, self._magnitudes = env, sampler.elements, magnitudes
        self._directions = Random(env.clock, f"{key}/direction")
        self._axes = torch.tensor([axis in sampler.cfg.axis_ids for axis in range(3)], device=env.device)

    def _vectors(self, ids: Tensor) -> Tensor:
        """(ids, elements, 3)."""
        direction = self._directions.normal(3 * len(self._elements), ids).view(len(ids), -1, 3) * self._axes
        return torch.nn.functional.normalize(direction, dim=-1) * self._magnitudes[ids[:, None], self._elements, None]

    def _plan(self, ids: Tensor) -> IntervalPlan:
        raise NotImplementedError


class Push(Disturbance):
    def __init__(self, env: "Env", sampler: Sampler) -> None:
        super().__init__(env, sampler)
        entity = env.scene.select(SceneEntityCfg(sampler.cfg.entity)).entity
        require(entity.floating, f"{entity.name} has a fixed base, which a push cannot move; use body_force")
        dof = entity.free_joints[0][1]
        self._other_dofs = dof, env.scene.model.nv - dof - 3  # before and after the root's linear ones

    def _plan(self, ids: Tensor) -> IntervalPlan:
        return IntervalPlan(ids, velocity_change=torch.nn.functional.pad(self._vectors(ids)[:, 0], self._other_dofs))


class BodyForce(Disturbance):
    """Its timer fires twice for each force: to switch it on, and to switch it off."""

    def __init__(self, env: "Env", sampler: Sampler) -> None:
        super().__init__(env, sampler)
        self._steps = max(1, round((sampler.cfg.duration_s or 0) / env.dt))
        self._on = env.memory.zeros(f"randomization.{sampler.name}/on", dtype=torch.bool)

    def _wait(self, ids: Tensor) -> Tensor:
        return super()._wait(ids).masked_fill_(self._on[ids], self._steps)

    def _plan(self, ids: Tensor) -> IntervalPlan:
        self._on[ids] = ~self._on[ids]
        force = self._vectors(ids) * self._on[ids, None, None]
        return IntervalPlan(ids, bodies=self._elements, wrench=torch.nn.functional.pad(force, (0, 3)))


def disturbances(env: "Env") -> list[Timer]:
    timers: list[Timer] = []
    forced: set[int] = set()
    for name, sampler in env.randomizer.samplers.items():
        with within(f"task.randomization.{name}"):
            if sampler.cfg.field == "push":
                timers.append(Push(env, sampler))
            elif sampler.cfg.field == "body_force":
                require(forced.isdisjoint(sampler.element_ids), "another body_force term acts on one of its bodies")
                forced.update(sampler.element_ids)
                timers.append(BodyForce(env, sampler))
    return timers
