"""The terrain at run time: how high it is, and where on it each world starts."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mjfleet.scene.terrain.cfg import TerrainCfg
from mjfleet.sim.queries import sample_grid

if TYPE_CHECKING:
    from mjfleet.scene.scene import Scene


class Ground:
    """Level, at height 0. Without a terrain, too."""

    def clearance(self, pos: Tensor) -> Tensor:
        """How far (worlds, ..., 3) positions are above the ground, m."""
        return pos[..., 2]

    def start_episodes(self, ids: Tensor) -> None:
        """Bring the origins of some worlds up to date."""

    def end_episodes(self, ids: Tensor, failed: Tensor) -> dict[str, Tensor]:
        """Take note of how some episodes ended, and say where they ran."""
        return {}


class RoughGround(Ground):
    """Generated terrain. A world keeps its column, and its row is in `Memory`, so snapshots carry the curriculum."""

    def __init__(self, scene: "Scene", cfg: TerrainCfg, world_ids: np.ndarray) -> None:
        def tensor(array: np.ndarray) -> Tensor:
            return torch.tensor(array, dtype=torch.float32, device=scene.sim.device)

        self._scene, self._cfg = scene, cfg
        self._grid, self._half_size, self._origins = tensor(cfg.heights), tensor(cfg.half_size), tensor(cfg.origins)
        self._edge = self._half_size - cfg.border / 2
        rows, columns = cfg.first_patches(world_ids)
        self.level = scene.memory.zeros("terrain/level", dtype=torch.long, keep=True).copy_(tensor(rows))
        self._column = tensor(columns).long()

    def clearance(self, pos: Tensor) -> Tensor:
        return pos[..., 2] - sample_grid(self._grid, pos[..., :2] / self._half_size)

    def left_behind(self) -> Tensor:
        """The worlds in which an entity is about to go over the edge."""
        roots = torch.stack([entity.data.root_pos_w[:, :2] for entity in self._scene.entities.values()], dim=1)
        return (roots.abs() > self._edge).flatten(1).any(dim=1)

    def start_episodes(self, ids: Tensor) -> None:
        self._scene.env_origins[ids] = self._origins[self.level[ids], self._column[ids]]

    def end_episodes(self, ids: Tensor, failed: Tensor) -> dict[str, Tensor]:
        level = self.level[ids]
        if rule := self._cfg.curriculum:
            way = self._scene.entities[rule.entity].data.root_pos_w[ids] - self._scene.env_origins[ids]
            step = torch.where(failed, -1, (way[:, :2].norm(dim=1) >= rule.distance).long())
            self.level[ids] = (level + step).clamp(0, self._cfg.rows - 1)
        return {"terrain/level": level, "terrain/column": self._column[ids]}
