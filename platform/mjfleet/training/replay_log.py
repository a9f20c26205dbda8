"""The driver's copy of the learners' replay, for checkpoints and for a learner that is replaced."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from mjfleet.storage.replay_files import ReplayRounds


@dataclass(frozen=True)
class ReplayLog:
    """Rows never change once they are added, so an earlier log stays valid, and another thread may write it."""

    rounds: ReplayRounds = field(default_factory=dict)

    def extended(self, iteration: int, parts: list[Tensor], capacity: int) -> "ReplayLog":
        """With the new rows of each learner, and without the rounds that none of them holds any longer."""
        kept, held = {iteration: parts}, [len(rows) for rows in parts]
        for number in reversed(self.rounds):
            if min(held) >= capacity:
                break
            kept[number] = self.rounds[number]
            held = [count + len(rows) for count, rows in zip(held, _shared(kept[number], len(parts)), strict=True)]
        return ReplayLog(dict(reversed(kept.items())))

    def of(self, rank: int, learners: int) -> list[Tensor]:
        """One learner's rows, oldest first."""
        return [_shared(parts, learners)[rank] for parts in self.rounds.values()]


def _shared(parts: list[Tensor], learners: int) -> list[Tensor]:
    """A resume may have another number of learners."""
    return parts if len(parts) == learners else list(torch.cat(parts).tensor_split(learners))
