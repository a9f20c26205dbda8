"""A stored policy, to call from a program of your own."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import require
from mjfleet.learn.policy import RunningPolicy, StoredPolicy
from mjfleet.storage.lookup import one_checkpoint

Array = Tensor | np.ndarray


class LoadedPolicy:
    """`policy(observations)` gives actions without exploration, on the device and of the type that it was given."""

    def __init__(self, stored: StoredPolicy, interface: dict[str, Any]) -> None:
        self.module = stored.on(torch.device("cpu"))
        self.interface = interface
        """The layout of its observations and actions, as in an export's metadata."""
        self._images = stored.spaces.images
        shapes = {name: (size,) for name, size in stored.spaces.observations.items()}
        self._shapes = {name: shapes.get(name) or self._images[name].shape for name in self.module.groups}
        self._running: RunningPolicy | None = None

    def __call__(self, observations: Mapping[str, Array] | Array) -> Any:
        """They are (worlds, size) by group, or the one group that it reads. A single world needs no first axis."""
        given = observations if isinstance(observations, Mapping) else {self.module.groups[0]: observations}
        batch = {}
        for name, shape in self._shapes.items():
            require(name in given, f"the policy reads the group {name!r}, and got {', '.join(given) or 'none'}")
            values = _tensor(given[name])
            fits = shape in (values.shape, values.shape[1:])
            require(fits, f"{name} must be (worlds, {', '.join(map(str, shape))}), not {tuple(values.shape)}")
            if name in self._images:  # bytes go up to 255, and other images up to 1
                dtype = self._images[name].dtype
                require(
                    (values.dtype == torch.uint8) == (dtype == "uint8"),
                    f"{name} must be like {dtype}, not {values.dtype}",
                )
            batch[name] = values.float().reshape(-1, *shape)
        first = given[self.module.groups[0]]
        actions = self._running_on(batch[self.module.groups[0]])(batch).reshape(*np.shape(first)[:-1], -1)
        return actions if isinstance(first, Tensor) else actions.numpy()

    def reset(self, ids: Sequence[int] | Array | None = None) -> None:
        """Clear the state of the worlds that began a new episode, given by id or by mask, or of all."""
        if ids is None:
            self._running = None
        elif self._running is not None and len(ids):
            with torch.inference_mode():
                self._running.state[torch.as_tensor(ids, device=self._running.state.device)] = 0

    def _running_on(self, batch: Tensor) -> RunningPolicy:
        if self._running is None or not self.module.state_size:
            with torch.inference_mode(False):
                state = torch.zeros(len(batch), self.module.state_size, device=batch.device)
                self._running = RunningPolicy(self.module.to(batch.device), state)
        worlds = len(self._running.state)
        require(worlds == len(batch), f"the policy has the state of {worlds} worlds, not {len(batch)}; call reset()")
        return self._running


def load_policy(run: str | Path, trust: Sequence[str] = ()) -> LoadedPolicy:
    """From a run's folder, a checkpoint file or a URL. `trust` names the modules of a policy class of your own."""
    checkpoint = one_checkpoint(run)
    return LoadedPolicy(checkpoint.stored_policy(trust), checkpoint.interface)


def _tensor(values: Array) -> Tensor:
    return values if isinstance(values, Tensor) else torch.tensor(np.array(values), device="cpu")
