"""Carries drawn frictions to a model's explicit `<pair>` contacts, which ignore their geoms' own."""

from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor

from mjfleet.env.randomization.sampler import OPERATIONS, Sampler
from mjfleet.scene.scene import Scene

_PAIR_COLUMNS = ((0, 1), (2,), (3, 4))  # for slide, spin and roll


class PairFriction:
    """A term acts on a pair as on its selected geom. If it selects both, the larger draw counts."""

    def __init__(self, scene: Scene, samplers: Iterable[Sampler]) -> None:
        self._sim, model = scene.sim, scene.model
        self._terms: list[tuple[Sampler, Tensor, Tensor]] = []
        for sampler in [sampler for sampler in samplers if sampler.cfg.field == "geom_friction"]:
            draw_of = np.full(model.ngeom, -1)
            draw_of[sampler.element_ids] = 0 if sampler.cfg.shared else np.arange(len(sampler.element_ids))
            draws = np.stack([draw_of[model.pair_geom1], draw_of[model.pair_geom2]])
            if len(pairs := np.flatnonzero(draws.max(axis=0) >= 0)):
                draws = np.where(draws < 0, draws[::-1], draws)[:, pairs]
                pair_ids, draw_ids = (torch.tensor(ids, device=scene.sim.device) for ids in (pairs, draws))
                self._terms.append((sampler, pair_ids, draw_ids))

    def __call__(self, drawn: Mapping[str, Tensor], variants: Tensor) -> dict[str, Tensor]:
        """`drawn` has each term's (worlds, geoms or 1, axes or 1) values."""
        terms = [term for term in self._terms if term[0].name in drawn]
        if not terms:
            return {}
        friction = self._sim.nominal("pair_friction", variants)
        for sampler, pairs, draws in terms:
            cfg, values = sampler.cfg, drawn[sampler.name][:, draws].amax(dim=1)
            for number, axis in enumerate(cfg.axis_ids):
                for column in _PAIR_COLUMNS[axis]:
                    value = values[..., 0 if cfg.shared else number]
                    friction[:, pairs, column] = OPERATIONS[cfg.operation](friction[:, pairs, column], value)
        return {"pair_friction": friction.clamp_(min=0)}
