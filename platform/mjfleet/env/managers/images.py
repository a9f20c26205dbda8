"""Observation terms that are images."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mjfleet.env.managers.history import History
from mjfleet.errors import require

if TYPE_CHECKING:
    from mjfleet.env.env import Env
    from mjfleet.env.managers.observations import ObservationTermCfg

_LARGEST = torch.finfo(torch.float16).max


class ImageTerm:
    """It keeps its shape, as bytes if it gives those and else as float16. Earlier steps become further channels."""

    def __init__(
        self, env: "Env", key: str, cfg: "ObservationTermCfg", compute: Callable[[], Tensor], history: int
    ) -> None:
        plain = not (cfg.noise or cfg.clip or cfg.delayed or cfg.mirror) and cfg.scale == 1
        require(
            plain,
            f"task.{key}: an image takes no noise, clip, scale, delayed or mirror. Its noise and delay are the "
            "randomization fields depth_noise, depth_dropout and camera_delay.",
        )
        self.key, self.cfg, self.compute, sample = key, cfg, compute, compute()
        self.dtype = torch.uint8 if sample.dtype == torch.uint8 else torch.float16
        self.shape = (history * sample.shape[1], *sample.shape[2:])
        self._history = History(env.memory, key, history, *sample.shape[1:], dtype=self.dtype)
        self.broken = torch.zeros(env.num_envs, dtype=torch.bool, device=env.device)

    def record(self, ids: Tensor | None) -> Tensor:
        """Add a step for all worlds, or start the history of `ids`. Returns which of them were not finite."""
        rows = slice(None) if ids is None else ids
        frame = self.compute()[rows]
        self.broken[rows] = broken = ~(frame.flatten(1).abs().amax(dim=1).float() < _LARGEST)  # true for NaN too
        frame = frame.to(self.dtype, copy=True).masked_fill_(broken[:, None, None, None], 0)
        if ids is None:
            self._history.push(frame)
        else:
            self._history.fill(ids, frame)
        return broken

    @property
    def value(self) -> Tensor:
        return self._history.frames.flatten(1, 2)

    def picture(self, world: int) -> np.ndarray:
        """The latest step as (height, width, 3) bytes. Other channels than three go side by side, in grey."""
        frame = self._history.frames[world, -1].cpu()
        channels = (frame if self.dtype == torch.uint8 else (255 * frame.float().clamp(0, 1)).byte()).numpy()
        return np.dstack(list(channels) if len(channels) == 3 else [np.hstack(list(channels))] * 3)
