"""The one place where anything above the physics remembers something."""

import copy
import math

import torch
from torch import Tensor

from mjfleet.errors import require
from mjfleet.sim.backend import Snapshot
from mjfleet.transfers import to_host

_WORD = 4  # bytes
_BLOCK_WORDS = 1024  # for each world: room for all but images and long histories


class Memory:
    """Per-world tensors that are saved in snapshots and zeroed at a world's reset. Update them in place."""

    def __init__(self, num_envs: int, device: torch.device) -> None:
        self.num_envs, self.device = num_envs, device
        self._prefix = ""
        self._tensors: dict[str, Tensor] = {}
        self._cleared = _Cleared(num_envs, device)

    def scope(self, name: str) -> "Memory":
        """A view of the same store, whose names cannot clash with those of other scopes."""
        view = copy.copy(self)
        view._prefix = f"{self._prefix}{name}/"
        return view

    def zeros(self, name: str, *shape: int, dtype: torch.dtype = torch.float32, keep: bool = False) -> Tensor:
        """A new (worlds, *shape) tensor. With `keep`, resets leave it alone."""
        key = self._prefix + name
        require(
            key not in self._tensors,
            f"memory {key!r} exists already; make it once, in a class term's __init__",
        )
        if keep:
            self._tensors[key] = torch.zeros(self.num_envs, *shape, dtype=dtype, device=self.device)
        else:
            self._tensors[key] = self._cleared.zeros(shape, dtype)
        return self._tensors[key]

    def clear(self, ids: Tensor) -> None:
        self._cleared.clear(ids)

    def tensors(self) -> dict[str, Tensor]:
        return dict(self._tensors)

    def snapshot(self) -> Snapshot:
        return to_host(self._tensors)

    def restore(self, ids: Tensor, snapshot: Snapshot) -> None:
        for name, tensor in self._tensors.items():
            tensor[ids] = snapshot[name].to(self.device) if name in snapshot else 0


class _Cleared:
    """The tensors that a reset zeroes. Most lie one after the other in a block, which takes one launch for all."""

    def __init__(self, num_envs: int, device: torch.device) -> None:
        self._worlds, self._device, self._used = num_envs, device, 0
        self._block = torch.empty(num_envs * _BLOCK_WORDS, dtype=torch.int32, device=device)
        # For each word that a world has in the block: where world 0 has it, and how far on the next world has.
        self._starts, self._strides = (torch.zeros(0, dtype=torch.long, device=device) for _ in range(2))
        self._others: list[Tensor] = []

    def zeros(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        words = math.prod(shape) * dtype.itemsize // _WORD
        start = -(-self._used // 4) * 4  # aligned for every dtype
        end = start + self._worlds * words
        if dtype.itemsize < _WORD or not start < end <= len(self._block):
            self._others.append(torch.zeros(self._worlds, *shape, dtype=dtype, device=self._device))
            return self._others[-1]
        self._used = end
        self._starts = torch.cat([self._starts, torch.arange(start, start + words, device=self._device)])
        self._strides = torch.cat([self._strides, self._strides.new_full((words,), words)])
        return self._block[start:end].zero_().view(dtype).view(self._worlds, *shape)

    def clear(self, ids: Tensor) -> None:
        self._block.index_fill_(0, torch.addcmul(self._starts, ids[:, None], self._strides).flatten(), 0)
        for tensor in self._others:
            tensor.index_fill_(0, ids, 0)
