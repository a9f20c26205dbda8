"""The one place where anything above the physics remembers something."""

import torch
from torch import Tensor

from mjfleet.errors import require
from mjfleet.sim.backend import Snapshot


class Memory:
    """Per-world tensors that are saved in snapshots and zeroed at a world's reset. Update them in place."""

    def __init__(self, num_envs: int, device: torch.device) -> None:
        self.num_envs, self.device = num_envs, device
        self._prefix = ""
        self._tensors: dict[str, Tensor] = {}
        self._cleared: list[Tensor] = []

    def scope(self, name: str) -> "Memory":
        """A view of the same store, whose names cannot clash with those of other scopes."""
        view = Memory(self.num_envs, self.device)
        view._prefix, view._tensors, view._cleared = f"{self._prefix}{name}/", self._tensors, self._cleared
        return view

    def zeros(self, name: str, *shape: int, dtype: torch.dtype = torch.float32, keep: bool = False) -> Tensor:
        """A new (worlds, *shape) tensor. With `keep`, resets leave it alone."""
        key = self._prefix + name
        require(
            key not in self._tensors,
            f"memory {key!r} exists already; make it once, in a class term's __init__",
        )
        tensor = self._tensors[key] = torch.zeros(self.num_envs, *shape, dtype=dtype, device=self.device)
        if not keep:
            self._cleared.append(tensor)
        return tensor

    def clear(self, ids: Tensor) -> None:
        for tensor in self._cleared:
            tensor.index_fill_(0, ids, 0)

    def snapshot(self) -> Snapshot:
        return {name: tensor.to("cpu", copy=True) for name, tensor in self._tensors.items()}

    def restore(self, ids: Tensor, snapshot: Snapshot) -> None:
        for name, tensor in self._tensors.items():
            tensor[ids] = snapshot[name].to(self.device) if name in snapshot else 0
