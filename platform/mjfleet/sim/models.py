"""What a backend is built from. It can be pickled, so workers need no model files."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.sim.fields import read_field
from mjfleet.sim.rendering.appearance import Appearance

Combination = tuple[int, ...]
"""The variant that a world holds along each axis of variation. Without variants, `()`."""

_MESH_ADDRESSES = {  # each array of addresses, and the array that they point into
    "mesh_vertadr": "mesh_vert",
    "mesh_faceadr": "mesh_face",
    "mesh_normaladr": "mesh_normal",
    "mesh_graphadr": "mesh_graph",
    "mesh_octadr": "oct_depth",
    "mesh_polyadr": "mesh_polyvertnum",
    "mesh_polyvertadr": "mesh_polyvert",
    "mesh_polymapadr": "mesh_polymap",
}
_MESH_DATA = (
    *("mesh_vert", "mesh_vertnum", "mesh_face", "mesh_normal", "mesh_normalnum", "mesh_graph", "mesh_pos", "mesh_quat"),
    *("mesh_polynum", "mesh_polynormal", "mesh_polyvert", "mesh_polyvertnum", "mesh_polymap", "mesh_polymapnum"),
)


@dataclass
class VariantTable:
    """One axis of variation: for each field, the elements that vary and each variant's values for them."""

    name: str
    elements: dict[str, np.ndarray]  # field -> (k,) indices
    values: dict[str, np.ndarray]  # field -> (variants, k, ...)


@dataclass
class Models:
    """Models that share one layout: the same ids for the same bodies, joints, geoms and sensors."""

    layout: mujoco.MjModel
    tables: tuple[VariantTable, ...] = ()
    compiled: dict[Combination, mujoco.MjModel] = field(default_factory=dict)
    """Whole models, for backends that hold a model per world."""
    meshes: dict[str, np.ndarray] = field(default_factory=dict)
    """The `mesh_*` arrays that the tables' `geom_dataid` points into, for backends that hold one model."""
    appearance: Appearance | None = None
    """If a sensor needs the renderer."""

    def model(self, combination: Combination) -> mujoco.MjModel:
        return self.compiled[combination] if self.tables else self.layout


class Nominal:
    """Each variant's own values of one field, kept on a device."""

    def __init__(self, models: Models, name: str, device: torch.device) -> None:
        self._base = torch.tensor(read_field(models.layout, name), device=device)
        self._rows = [
            (
                axis,
                torch.tensor(table.elements[name], dtype=torch.long, device=device),
                torch.tensor(table.values[name], dtype=self._base.dtype, device=device),
            )
            for axis, table in enumerate(models.tables)
            if name in table.values
        ]

    def __call__(self, variants: Tensor) -> Tensor:
        """The field of each world, given its (worlds, axes) variants. For reading only."""
        values = self._base.expand(len(variants), *self._base.shape)
        if self._rows:
            values = values.clone()
        for axis, elements, rows in self._rows:
            values[:, elements] = rows[variants[:, axis]]
        return values


def initial_data(model: mujoco.MjModel) -> mujoco.MjData:
    """At the keyframe `init`, if there is one, with delayed actuators' controls already on their way."""
    data = mujoco.MjData(model)
    if (key := mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_KEY, "init")) >= 0:
        mujoco.mj_resetDataKeyframe(model, data, key)
    for actuator in np.flatnonzero(model.actuator_history[:, 0]):
        held = np.full(model.actuator_history[actuator, 0], data.ctrl[model.actuator_ctrladr[actuator]])
        mujoco.mj_initCtrlHistory(model, data, actuator, None, held)
    return data


def join_meshes(models: Sequence[mujoco.MjModel]) -> dict[str, np.ndarray]:
    """The `mesh_*` arrays of a model that had all the meshes of these, in order, without compiling it."""
    joined = {name: np.concatenate([getattr(model, name) for model in models]) for name in _MESH_DATA}
    for name, target in _MESH_ADDRESSES.items():
        starts = np.cumsum([0] + [len(getattr(model, target)) for model in models[:-1]])
        parts = [getattr(model, name) for model in models]
        joined[name] = np.concatenate([part + (part >= 0) * start for part, start in zip(parts, starts, strict=True)])
    return joined
