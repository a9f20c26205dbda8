"""Recent values of a signal, for stacking and for delays."""

import torch
from torch import Tensor

from mjfleet.scene.memory import Memory


class History:
    """`frames` is (worlds, length, *shape), oldest first."""

    def __init__(self, memory: Memory, name: str, length: int, *shape: int, dtype: torch.dtype = torch.float32) -> None:
        self.frames = memory.zeros(name, length, *shape, dtype=dtype)
        self._worlds = torch.arange(memory.num_envs, device=memory.device)

    def push(self, value: Tensor) -> None:
        if self.frames.shape[1] > 1:
            kept = self.frames[:, 1:]
            self.frames[:, :-1] = kept if kept.shape[1] == 1 else kept.clone()  # several overlap their new places
        self.frames[:, -1] = value

    def fill(self, ids: Tensor, value: Tensor) -> None:
        """Start some worlds' history as if the value had always been this."""
        self.frames[ids] = value[:, None]

    def delayed(self, steps: Tensor) -> Tensor:
        """Each world's value of `steps` (worlds,) pushes ago."""
        return self.frames[self._worlds, (self.frames.shape[1] - 1 - steps).long()]
