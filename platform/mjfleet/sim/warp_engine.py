"""A MuJoCo Warp model and its data, with torch views and captured graphs."""

import copy
import dataclasses
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mujoco
import mujoco_warp as mjw
import numpy as np
import torch
import warp as wp
from filelock import FileLock
from torch import Tensor

from mjfleet.errors import ConfigError

wp.config.log_level = wp.LOG_WARNING  # otherwise Warp prints a banner, and a line for every module it loads

_HOLDERS = {"gravity": "opt", "meaninertia": "stat"}  # model fields that sit one level down
_CONVEX_BYTES = 5000  # for each contact that there is room for

Program = Callable[..., None]
"""Launches kernels, given a Warp model, its data, and any arguments."""


def start_warp() -> None:
    """Without a GPU, Warp's C code would warn of the missing driver in every actor. The driver says it once."""
    if torch.cuda.is_available():
        return wp.init()
    stderr = os.dup(2)
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
        try:
            return wp.init()
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)


@contextmanager
def compiling(device: str) -> Iterator[None]:
    """For whatever may compile a kernel: two writers can corrupt an entry of the cache."""
    with FileLock(Path(wp.config.kernel_cache_dir, "mjfleet.lock")), wp.ScopedDevice(device):
        yield


def put_model(model: mujoco.MjModel, meshes: Mapping[str, np.ndarray], device: str) -> Any:
    """`meshes` replaces the model's own `mesh_*` arrays."""
    with wp.ScopedDevice(device):
        try:
            uploaded = mjw.put_model(model)
        except (NotImplementedError, ValueError) as error:
            raise ConfigError(f"backend=warp cannot run this model: {error} Use backend=pool.") from error
        for name, values in meshes.items():
            setattr(uploaded, name, wp.array(values, dtype=getattr(uploaded, name).dtype))
    if meshes:
        uploaded.nmeshface = len(meshes["mesh_face"])  # for rays, this is where the last mesh ends
        uploaded.nmaxpolygon = int(meshes["mesh_polyvertnum"].max(initial=0))
        uploaded.nmaxmeshdeg = int(meshes["mesh_polymapnum"].max(initial=0))
    uploaded.opt.warn_overflow = False  # the backend reads the flags, so kernels need not print
    return uploaded


def data_bytes(model: mujoco.MjModel, worlds: int, **buffers: int | None) -> int:
    """What stepping so many worlds takes."""

    def size(node: Any) -> int:
        if dataclasses.is_dataclass(node):
            return sum(size(getattr(node, field.name)) for field in dataclasses.fields(node))
        return node.capacity if isinstance(node, wp.array) else 0

    with wp.ScopedDevice("cpu"):
        data = mjw.make_data(model, nworld=worlds, **buffers)
    # The solver's work arrays take about as much as the data, and convex collisions have their own.
    return 2 * size(data) + bool(model.nmesh or model.nhfield) * _CONVEX_BYTES * data.naconmax


class Engine:
    """Graphs hold the addresses of arrays, so whatever replaces an array drops them."""

    def __init__(self, shared: Any, layout: mujoco.MjModel, worlds: int, device: str, **buffers: int | None) -> None:
        self.worlds, self._layout, self._device = worlds, layout, device
        self.model = copy.copy(shared)
        self.model.opt, self.model.stat = copy.copy(shared.opt), copy.copy(shared.stat)
        for holder in (self.model, self.model.opt, self.model.stat):  # own all that may be written
            for field in dataclasses.fields(holder):
                if getattr(field.type, "shape", (None,))[0] == "*":
                    setattr(holder, field.name, wp.clone(getattr(holder, field.name)))
        self.per_world: dict[str, Tensor] = {}
        """Views of the model fields that have a row for each world."""
        self._originals: dict[str, Tensor] = {}
        self.allocate(**buffers)

    def allocate(self, **buffers: int | None) -> None:
        """Make new data, with these sizes of contact and constraint buffers."""
        with wp.ScopedDevice(self._device):
            self.data = mjw.make_data(self._layout, nworld=self.worlds, **buffers)
        self._views: dict[str, Tensor] = {}
        self._graphs: dict[Hashable, Any] = {}

    def __getitem__(self, name: str) -> Tensor:
        """A data field, sharing its memory."""
        if name not in self._views:
            self._views[name] = view(getattr(self.data, name))
        return self._views[name]

    def field(self, name: str) -> Tensor:
        """A model field, sharing its memory. It has one row for all worlds until `expand`."""
        return view(getattr(self._holder(name), name))

    def expand(self, name: str) -> Tensor:
        """Give each world its own row of a model field."""
        if name not in self.per_world:
            shared = getattr(self._holder(name), name)
            rows = wp.empty((self.worlds, *shared.shape[1:]), dtype=shared.dtype, device=self._device)
            self._originals[name] = view(shared)
            self.per_world[name] = view(rows).copy_(self._originals[name])
            setattr(self._holder(name), name, rows)
            self._graphs.clear()
        return self.per_world[name]

    def restore_model(self) -> None:
        """Give every world the values that the fields had before `expand`."""
        for name, rows in self.per_world.items():
            rows.copy_(self._originals[name])

    def run(self, program: Program, *arguments: Hashable) -> None:
        """Replay the graph of a program with these arguments, which is captured at the first call."""
        if (key := (program, *arguments)) not in self._graphs:
            with compiling(self._device), wp.ScopedCapture() as capture:
                program(self.model, self.data, *arguments)
            self._graphs[key] = capture.graph
        wp.capture_launch(self._graphs[key])

    def _holder(self, name: str) -> Any:
        return getattr(self.model, _HOLDERS[name]) if name in _HOLDERS else self.model


def view(array: Any) -> Tensor:
    """A tensor on a Warp array's memory."""
    with torch.device(wp.device_to_torch(array.device)):  # on `cpu`, Warp would use torch's default device
        return wp.to_torch(array) if array.size else torch.zeros(*array.shape, *getattr(array.dtype, "_shape_", ()))
