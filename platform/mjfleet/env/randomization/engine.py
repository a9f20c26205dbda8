"""Draws each episode's model fields."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch

from mjfleet.env.events import ResetPlan
from mjfleet.env.random import Random
from mjfleet.env.randomization.cfg import RandomizationTermCfg
from mjfleet.errors import require, within
from mjfleet.scene.selection import SceneEntityCfg
from mjfleet.sim.backend import Capabilities

if TYPE_CHECKING:
    from mjfleet.env.env import Env


class Randomizer:
    def __init__(self, env: "Env", cfgs: Mapping[str, RandomizationTermCfg]) -> None:
        self._sim, self._terms = env.sim, []
        for name, cfg in cfgs.items():
            with within(f"task.randomization.{name}"):
                geoms = env.scene.select(SceneEntityCfg(cfg.entity, geom_names=cfg.names)).model_ids["geom"]
            bounds = torch.tensor([cfg.range], device=env.device)
            self._terms.append((torch.tensor(geoms, device=env.device), bounds, Random(env.clock, name)))

    def check(self, capabilities: Capabilities) -> None:
        require(not self._terms or "geom_friction" in capabilities.fields, f"{capabilities.name} lacks geom_friction")

    def edit(self, plan: ResetPlan) -> None:
        if self._terms:
            friction = self._sim.nominal("geom_friction", self._sim.variants[plan.ids])
            for geoms, bounds, random in self._terms:
                friction[:, geoms, 0] = random.between(bounds, plan.ids).double()
            plan.fields["geom_friction"] = friction
