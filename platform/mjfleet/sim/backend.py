"""The contract that every physics backend keeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar, Literal

import mujoco
import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import RunError, require, require_positive, unknown
from mjfleet.sim.fields import Payload, tensors
from mjfleet.sim.models import Combination, Models, Nominal
from mjfleet.sim.splitmix import SplitMix
from mjfleet.transfers import to_host

Snapshot = dict[str, Tensor]
"""Named tensors with one row per world, so that worlds can move between shards."""

Alignment = Literal["yaw", "world", "body"]

ControlHook = Callable[[Tensor], Tensor]
"""Maps the commanded controls to those of the next substep. It may read `qpos` and `qvel`."""

# m/s or rad/s. MuJoCo objects only at 1e10, long after the values would have ruined a normalizer.
DIVERGED_SPEED = 1e4


def rows_of(snapshot: Snapshot, rows: np.ndarray) -> Snapshot:
    return {name: values[torch.from_numpy(rows)] for name, values in snapshot.items()}


@dataclass(frozen=True)
class BackendCfg:
    """Which engine steps the worlds."""

    name: str = "pool"
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """With `auto`, Warp takes a GPU if there is one."""
    nconmax: int | None = None
    """Warp: room for contacts, per world. By default, Warp's own guess."""
    njmax: int | None = None
    """Warp: room for constraint rows, per world."""
    contact_matches: int | None = None
    """Warp: how many contacts one contact sensor can sum."""
    grow: bool = True
    """When one of those buffers overflows, double it and run the round again. Otherwise the run stops."""

    def __post_init__(self) -> None:
        require_positive(self, *(sizes := ("nconmax", "njmax", "contact_matches")))
        for name in sizes:
            require(vars(self)[name] is None or self.name == "warp", f"{name} is a setting of backend=warp")


class Overflow(RunError):
    """A buffer was too small, so contacts or constraints were dropped, and the last step is wrong."""

    def __init__(self, sizes: dict[str, int]) -> None:
        super().__init__(sizes)
        self.sizes = sizes
        """Larger values for the `BackendCfg` settings at fault."""

    def __str__(self) -> str:
        settings = " ".join(f"backend.{name}={size}" for name, size in self.sizes.items())
        return f"MuJoCo Warp ran out of room for contacts or constraints. Set {settings}."


@dataclass(frozen=True)
class Capabilities:
    """What a backend can do. A task that needs more is refused before it starts."""

    name: str
    fields: frozenset[str]
    """The `Payload` fields that it can hold per world."""
    devices: tuple[str, ...]
    """Best first."""
    model_per_world: bool
    """Whether it takes variants as whole models, or as one model with per-world fields."""
    fixed_buffers: bool
    """Whether it can overflow."""
    reusable: bool = False
    """Whether it is slow to build, and can `restart` instead."""

    def require(self, fields: Iterable[str]) -> None:
        for name in fields:
            if name not in self.fields:
                raise unknown(f"per-world field of backend={self.name}", name, sorted(self.fields))


class Backend(ABC):
    """A batch of independent worlds. Tensors are on `device`, and `ids` index this batch.

    `qpos`, `qvel` and `sensordata` are float32, for reading only, and valid until the next call.
    After `step`, sensors are one substep older than the state, as they are after `mj_step`. After
    `reset`, position and velocity sensors show the new state, and force, contact and acceleration
    sensors read zero, because no control has acted yet.
    """

    capabilities: ClassVar[Capabilities]

    generator = SplitMix()
    qpos: Tensor
    qvel: Tensor
    sensordata: Tensor
    diverged: Tensor
    """Worlds whose physics broke down since their last reset. Their state is meaningless."""

    def __init__(self, models: Models, variants: np.ndarray, device: torch.device) -> None:
        self.models = models
        self.device = device
        self.num_worlds = len(variants)
        self.variants = torch.tensor(variants, dtype=torch.long, device=device)
        self.all_ids = torch.arange(self.num_worlds, device=device)
        self.diverged = torch.zeros(self.num_worlds, dtype=torch.bool, device=device)
        self._patches: dict[str, Tensor] = {}
        self._nominal: dict[str, Nominal] = {}
        self._tape: list[Callable[[], object]] | None = None
        layout = models.layout
        needs_forces = layout.sensor_needstage == mujoco.mjtStage.mjSTAGE_ACC
        self._force_sensors = torch.tensor(np.repeat(needs_forces, layout.sensor_dim), dtype=torch.bool, device=device)

    @classmethod
    @abstractmethod
    def check(cls, model: mujoco.MjModel) -> None:
        """Raise a `ConfigError` if the model uses something that this backend lacks."""

    @classmethod
    @abstractmethod
    def bytes_per_world(cls, model: mujoco.MjModel, fields: Set[str], cfg: BackendCfg) -> int:
        """The memory that the engine takes on its device for one world, if these fields are patched."""

    @classmethod
    def gpu_fault(cls) -> str | None:
        """Why the engine cannot use a GPU in this process, or None if it can."""
        return f"backend={cls.capabilities.name} runs on CPUs."

    def step(self, ctrl: Tensor, substeps: int, hook: ControlHook | None = None) -> None:
        """Advance every world under (worlds, nu) controls. `hook` runs before each substep."""
        for count in [substeps] if hook is None else [1] * substeps:
            applied = ctrl if hook is None else hook(ctrl)
            if self._tape is not None:
                self._tape.append(self._bare_step(applied, count))
            self._step(applied, count)

    @contextmanager
    def recording(self) -> Iterator[list[Callable[[], object]]]:
        """For benchmarks: each step in the block leaves a call that repeats the engine's own part of it.

        Those calls may change the state, so restore a snapshot after them.
        """
        self._tape = []
        try:
            yield self._tape
        finally:
            self._tape = None

    def reset(self, ids: Tensor, qpos: Tensor, qvel: Tensor, fields: Payload | None = None) -> None:
        """Restart some worlds, leaving the rest untouched. Fields not given return to nominal.

        Time and activations are those of the model's keyframe `init`.
        """
        self._reset(ids, qpos, qvel, self._record(ids, self._complete(ids, tensors(fields or {}))))
        self.diverged.index_fill_(0, ids, False)

    def write_fields(self, ids: Tensor, fields: Payload) -> None:
        """Change the models of some worlds until their next reset, and refresh derived constants."""
        self._write_fields(ids, self._record(ids, tensors(fields)))

    def write_field(self, name: str, ids: Tensor, values: Tensor, elements: Tensor | None = None) -> None:
        """Like `write_fields`, for one field, and only for some of its elements if they are given."""
        if elements is not None:
            whole = self._patches[name][ids] if name in self._patches else self.nominal(name, self.variants[ids])
            whole[:, elements] = values.double()
            values = whole
        self._write_fields(ids, self._record(ids, {name: values}))

    def nominal(self, name: str, variants: Tensor) -> Tensor:
        """The unpatched values of a field, in worlds that hold these variants."""
        return self.nominal_view(name, variants).clone()

    def nominal_view(self, name: str, variants: Tensor) -> Tensor:
        """The same, for reading only, which spares the copy."""
        if name not in self._nominal:
            self._nominal[name] = Nominal(self.models, name, self.device)
        return self._nominal[name](variants)

    def physics(self) -> Tensor:
        """MuJoCo's mjSTATE_FULLPHYSICS in the engine's own precision, for reading only."""
        return self._state()["physics"]

    def patched(self, name: str) -> Tensor | None:
        """Every world's present values of a field, for reading only. None while all have their nominal ones."""
        return self._patches.get(name)

    def state(self) -> dict[str, Tensor]:
        """All that the future of each world depends on, its variant aside. For reading only."""
        patches = {f"field/{name}": values for name, values in self._patches.items()}
        return self._state() | patches | {"sensordata": self.sensordata, "diverged": self.diverged}

    def snapshot(self) -> Snapshot:
        """A copy of `state`, on the host."""
        return to_host(self.state())

    def restore(self, ids: Tensor, snapshot: Snapshot) -> None:
        """Put the rows of a snapshot, from this backend or another, into the worlds `ids`."""
        rows = {name: values.to(self.device) for name, values in snapshot.items()}
        fields = {name.removeprefix("field/"): rows[name] for name in rows if name.startswith("field/")}
        self._write_fields(ids, self._record(ids, self._complete(ids, fields)))
        self._set_state(ids, rows)
        self.sensordata[ids] = rows["sensordata"]
        self.diverged[ids] = rows["diverged"]

    @property
    def world_to_variant(self) -> dict[str, Tensor]:
        """For each axis of variation, the index of every world's variant."""
        return {table.name: self.variants[:, axis] for axis, table in enumerate(self.models.tables)}

    def overflowed(self) -> Tensor:
        """Worlds that lost contacts or constraints. If there are any, call `report_overflow`."""
        return torch.zeros_like(self.diverged)

    def report_overflow(self) -> None:
        """Raise `Overflow`, or warn of a limit that no setting raises."""
        raise NotImplementedError

    def grow(self, sizes: Mapping[str, int]) -> None:
        """Take the buffer sizes that an `Overflow` asked for, keeping the state."""
        raise NotImplementedError

    def restart(self, models: Models, variants: np.ndarray) -> None:
        """Become as new, for models that equal the present ones. Only for a backend that is `reusable`."""
        raise NotImplementedError

    def close(self) -> None:
        """Free the worlds now. Cycles of references would keep them until Python collects garbage."""
        vars(self).clear()

    @abstractmethod
    def set_variants(
        self, ids: Tensor, variants: Tensor, compiled: Mapping[Combination, mujoco.MjModel] | None = None
    ) -> None:
        """Give some worlds other variants, then reset them. `compiled` has any models that are new."""

    @abstractmethod
    def forward(self) -> None:
        """Bring position and velocity sensors up to the current state, without advancing time."""

    @abstractmethod
    def set_velocity(self, ids: Tensor, qvel: Tensor) -> None:
        """Replace the velocities of some worlds in mid-episode."""

    @abstractmethod
    def set_wrench(self, ids: Tensor, bodies: Tensor, wrench: Tensor) -> None:
        """Apply (ids, bodies, 6) world-frame forces and torques, until replaced or reset."""

    @abstractmethod
    def read_field(self, name: str, ids: Tensor) -> Tensor:
        """A model field of some worlds, as the engine holds it."""

    @abstractmethod
    def site_jacobians(self, sites: tuple[int, ...]) -> Tensor:
        """(worlds, sites, 6, nv) at the current state: three rows of translation, then rotation."""

    @abstractmethod
    def sample_heights(self, geom: int, body: int, offsets: Tensor, alignment: Alignment = "yaw") -> Tensor:
        """(worlds, points) bilinear heights of a height field, at (points, 2) offsets from a body."""

    @abstractmethod
    def _step(self, ctrl: Tensor, substeps: int) -> None: ...

    @abstractmethod
    def _bare_step(self, ctrl: Tensor, substeps: int) -> Callable[[], object]: ...

    @abstractmethod
    def _reset(self, ids: Tensor, qpos: Tensor, qvel: Tensor, fields: dict[str, Tensor]) -> None: ...

    @abstractmethod
    def _write_fields(self, ids: Tensor, fields: dict[str, Tensor]) -> None: ...

    @abstractmethod
    def _state(self) -> dict[str, Tensor]:
        """`physics` (MuJoCo's mjSTATE_FULLPHYSICS), `wrench`, and whatever else the engine carries over."""

    @abstractmethod
    def _set_state(self, ids: Tensor, rows: dict[str, Tensor]) -> None: ...

    def _new_patch(self, name: str) -> Tensor:
        return self.nominal(name, self.variants)

    def _complete(self, ids: Tensor, fields: Mapping[str, Tensor]) -> dict[str, Tensor]:
        stale = {name: self.nominal(name, self.variants[ids]) for name in self._patches if name not in fields}
        return stale | dict(fields)

    def _record(self, ids: Tensor, fields: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Keep a copy of the patches, so that a snapshot need not read every world's model."""
        for name in fields.keys() - self._patches.keys():
            self.capabilities.require([name])
            self._patches[name] = self._new_patch(name)
        patches = {name: values.double() for name, values in fields.items()}
        for name, values in patches.items():
            self._patches[name][ids] = values
        return patches
