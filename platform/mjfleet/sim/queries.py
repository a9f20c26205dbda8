"""Jacobians and terrain heights from poses, in torch, for a backend that has no kernels for them."""

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.sim.backend import Alignment


class Queries:
    """Keeps on the device what each query needs of the model."""

    def __init__(self, model: mujoco.MjModel, device: torch.device) -> None:
        self._model, self._device = model, device
        self._chains: dict[tuple[int, ...], tuple[Tensor, Tensor, Tensor]] = {}
        self._grids: dict[int, tuple[Tensor, Tensor]] = {}

    def site_jacobians(self, sites: tuple[int, ...], site_xpos: Tensor, subtree_com: Tensor, cdof: Tensor) -> Tensor:
        """As `mj_jacSite`: `cdof` holds each dof's motion about the centre of mass of its tree."""
        if sites not in self._chains:
            bodies = self._model.site_bodyid[list(sites)]
            arrays = (sites, self._model.body_rootid[bodies].tolist(), [self._moved_by(body) for body in bodies])
            ids, roots, moved = (torch.tensor(array, device=self._device) for array in arrays)
            self._chains[sites] = ids, roots, moved
        ids, roots, moved = self._chains[sites]
        arm, angular = torch.broadcast_tensors(
            (site_xpos[:, ids] - subtree_com[:, roots])[:, :, None], cdof[:, None, :, :3]
        )
        linear = cdof[:, None, :, 3:] + torch.linalg.cross(angular, arm)
        return (torch.cat([linear, angular], dim=-1) * moved[:, :, None]).mT

    def heights(self, geom: int, pos: Tensor, axes: Tensor, points: Tensor) -> Tensor:
        """Bilinear heights of a height field at (worlds, points, 2). Beyond its edge, the edge's."""
        if geom not in self._grids:
            field = self._model.hfield(self._model.geom_dataid[geom])
            grid, half_size = field.data * field.size[2], field.size[:2]
            self._grids[geom] = (
                torch.tensor(grid, dtype=torch.float32, device=self._device),
                torch.tensor(half_size, dtype=torch.float32, device=self._device),
            )
        grid, half_size = self._grids[geom]
        local = (points - pos[:, None, :2]) @ axes[:, :2, :2]
        height = sample_grid(grid, local / half_size)
        return pos[:, 2:] + (torch.cat([local, height[..., None]], dim=-1) * axes[:, None, 2]).sum(dim=-1)

    def _moved_by(self, body: int) -> list[bool]:
        chain = []
        while body:
            chain.append(body)
            body = self._model.body_parentid[body]
        return np.isin(self._model.dof_bodyid, chain).tolist()


def sample_grid(grid: Tensor, points: Tensor) -> Tensor:
    """Bilinear values of a (y, x) grid at (..., 2) points, with its corners at -1 and 1."""
    found = torch.nn.functional.grid_sample(grid[None, None], points.reshape(1, 1, -1, 2), "bilinear", "border", True)
    return found.view(points.shape[:-1])


def scan_points(pos: Tensor, axes: Tensor, offsets: Tensor, alignment: Alignment) -> Tensor:
    """(worlds, points, 2) positions in the plane, of offsets attached to frames."""
    if alignment == "world":
        return pos[:, None, :2] + offsets
    turn = axes[:, :2, :2]
    if alignment == "yaw":
        cos, sin = torch.nn.functional.normalize(axes[:, :2, 0], dim=1).unbind(1)
        turn = torch.stack([cos, -sin, sin, cos], dim=1).view(-1, 2, 2)
    return pos[:, None, :2] + offsets @ turn.mT


def matrix_of(quat: Tensor) -> Tensor:
    """(..., 3, 3) rotation matrices of unit quaternions."""
    w, x, y, z = quat.unbind(-1)
    rows = [
        *(1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
        *(2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
        *(2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
    ]
    return torch.stack(rows, dim=-1).unflatten(-1, (3, 3))
