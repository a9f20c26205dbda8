"""Poses the geoms of some worlds on a Warp device, where rays can be cast at them."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import mujoco
import mujoco_warp as mjw
import numpy as np
import torch
import warp as wp
from torch import Tensor

from mjfleet.sim.rendering.appearance import Appearance
from mjfleet.sim.rendering.meshes import mend_meshes
from mjfleet.sim.warp_engine import Engine, Program, compiling, put_model, start_warp

_GEOM = mujoco.mjtGeom
# The kernel is compiled for the types that it may meet, so naming all gives every scene the same kernel.
_RAY_TYPES = tuple(kind for kind in range(_GEOM.mjGEOM_SDF.value) if kind != _GEOM.mjGEOM_HFIELD.value)
_HALVINGS = 5  # of the batch, for when only some worlds are due


class PosedGeoms:
    """Worlds go to the front of the engine, in batches of a few fixed sizes, since a graph has one size."""

    def __init__(
        self, appearance: Appearance, visible: np.ndarray, worlds: int, device: torch.device, **context: Any
    ) -> None:
        start_warp()
        host, name = copy.copy(appearance.model), str(device)
        fields = host.geom_type == _GEOM.mjGEOM_HFIELD
        shapes = appearance.shapes | {"geom_dataid": appearance.shapes["geom_dataid"].copy()}
        shapes["geom_dataid"][: host.ngeom][fields] += host.nmesh
        host.geom_type[fields], host.geom_dataid[fields] = _GEOM.mjGEOM_MESH, -1
        host.geom_group[:] = ~(visible & (shapes["mat_rgba"][: host.ngeom, 3] > 0))
        shared = put_model(host, {}, name)
        with compiling(name):
            self.context = mjw.create_render_context(host, worlds, enabled_geom_groups=[0], **context)
            mend_meshes(self.context, appearance.model)
            _give_each_geom_a_material(shared, host.ngeom)
            shared.body_weldid = wp.array(np.arange(host.nbody), dtype=int)  # or welded geoms would never move
        self.context.geom_ray_types = _RAY_TYPES
        self.engine = Engine(shared, host, worlds, name, nconmax=1, njmax=1)
        self._shapes = {key: torch.tensor(rows).to(self.engine.expand(key)) for key, rows in shapes.items()}
        self._slots = [[torch.tensor(ids, device=device) for ids in pair] for pair in appearance.slots]
        self._own_shapes = torch.arange(host.ngeom, device=device)
        self._sizes = sorted({max(1, worlds >> n) for n in range(_HALVINGS + 1)}, reverse=True)
        self._programs: dict[tuple[Program, int], Program] = {}

    def batches(self, ids: Tensor) -> Iterator[Tensor]:
        while len(ids):
            size = next((size for size in self._sizes if size <= len(ids)), len(ids))
            yield ids[:size]
            ids = ids[size:]

    def pose(self, qpos: Tensor, variants: Tensor) -> Tensor:
        """For one batch. Returns the (worlds, geoms) shapes that they have."""
        shapes = self._own_shapes.repeat(len(qpos), 1)
        for axis, (geoms, table) in enumerate(self._slots):
            shapes[:, geoms] = table[variants[:, axis]]
        for name, rows in self._shapes.items():
            self.engine.per_world[name][: len(qpos)] = rows[shapes]
        self.engine["qpos"][: len(qpos)] = qpos.nan_to_num(0.0, 0.0, 0.0)  # of a world that diverged
        self.run(self._place, len(qpos))
        return shapes

    def run(self, program: Program, worlds: int) -> None:
        """On at least the first so many worlds."""
        size = min(size for size in self._sizes if size >= worlds)
        self.engine.run(self._programs.setdefault((program, size), partial(_on_first, size, program)))

    def _place(self, model: Any, data: Any) -> None:
        mjw.kinematics(model, data)
        mjw.com_pos(model, data)
        mjw.camlight(model, data)
        mjw.refit_bvh(model, data, self.context)


def _on_first(worlds: int, program: Program, model: Any, data: Any) -> None:
    front = copy.copy(data)
    front.nworld = worlds
    program(model, front)


def _give_each_geom_a_material(model: Any, geoms: int) -> None:
    """So that a colour can change on one body, and a variant can bring its own."""
    model.geom_matid = wp.array(np.arange(geoms)[None], dtype=int)
    for name in ("mat_rgba", "mat_specular", "mat_shininess", "mat_emission", "mat_texrepeat"):
        setattr(model, name, wp.zeros((1, geoms), dtype=getattr(model, name).dtype))
    model.mat_texid = wp.zeros((1, geoms, int(mujoco.mjtTextureRole.mjNTEXROLE)), dtype=int)
