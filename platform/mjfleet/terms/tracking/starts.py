"""The frames at which episodes start."""

import numpy as np

from mjfleet.env.adaptation import Adaptation, Round

_BIN_S = 0.5
_MEMORY = 0.98  # the share of past failures that still counts after a round
_LEAD = (1.0, 1.0, 0.6)  # the weight of a failure's own bin and of those before it, where the trouble began
_ADAPTED = 0.5  # the share of starts that goes by failures. The rest keep every frame in practice


class StartFrames(Adaptation):
    """Cuts the clips into bins of about half a second. Its value is each bin's share of the starts."""

    def __init__(self, frames: list[int], dt: float) -> None:
        # No episode starts at a clip's last frame, where it would be over.
        edges = [np.linspace(0, count - 1, max(1, round(count * dt / _BIN_S)) + 1).astype(int) for count in frames]
        edges = [np.unique(own) for own in edges]
        self.clips = np.concatenate([np.full(len(own) - 1, clip) for clip, own in enumerate(edges)])
        self.firsts = np.concatenate([own[:-1] for own in edges])
        self.sizes = np.concatenate([np.diff(own) for own in edges])
        self._longest, self._failures = max(frames), np.zeros(len(self.sizes))
        self.value = self.sizes / self.sizes.sum()

    def advance(self, latest: Round) -> None:
        self._failures = _MEMORY * self._failures + self._new_failures(latest)
        wanted = np.zeros_like(self._failures)
        for lead, weight in enumerate(_LEAD[: len(wanted)]):
            same_clip = self.clips[lead:] == self.clips[: len(wanted) - lead]
            wanted[: len(wanted) - lead] += weight * same_clip * self._failures[lead:]
        # A handful of failures is mostly chance.
        adapted = _ADAPTED * wanted / (wanted.sum() + len(_LEAD))
        self.value = adapted + (1 - adapted.sum()) * self.sizes / self.sizes.sum()

    def metrics(self) -> dict[str, float]:
        return {"motion/top_start_share": float(self.value.max())}

    def _new_failures(self, latest: Round) -> np.ndarray:
        if not latest.episodes:
            return np.zeros_like(self._failures)
        names = ("motion/clip", "motion/start", "length", "success")
        clip, start, length, success = (latest.episodes[name].numpy() for name in names)
        frames = (clip * self._longest + np.minimum(start + length, self._longest - 1))[~success]
        bins = np.searchsorted(self.clips * self._longest + self.firsts, frames, side="right") - 1
        return np.bincount(bins, minlength=len(self.sizes))
