"""A run's replay. Each checkpoint adds one file with the rounds since the last, and names the rounds that it needs."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from torch import Tensor

from mjfleet.storage.tensor_files import DamagedCheckpoint, load_tensors, save_tensors

ReplayRounds = dict[int, list[Tensor]]
"""By the iteration that learned from them first, oldest first: the new rows of each learner."""


class ReplayFiles:
    """They are `replay/FIRST-LAST.pt`."""

    def __init__(self, run: Path) -> None:
        self._folder = run / "replay"

    def add(self, rounds: ReplayRounds) -> None:
        stored = max((last for _, _, last in self._files()), default=0)
        if new := {number: parts for number, parts in rounds.items() if number > stored}:
            self._folder.mkdir(exist_ok=True)
            save_tensors(self._folder / f"{min(new):07d}-{max(new):07d}.pt", {"rounds": new})

    def read(self, wanted: Sequence[int]) -> ReplayRounds:
        found: ReplayRounds = {}
        for file, first, last in self._files():
            if wanted and first <= wanted[-1] and last >= wanted[0]:
                found |= load_tensors(file, "rounds")["rounds"]
        if missing := [number for number in wanted if number not in found]:
            raise DamagedCheckpoint(f"{self._folder} lacks the samples of iteration {missing[0]}")
        return {number: found[number] for number in wanted}

    def drop_before(self, iteration: int) -> None:
        for file, _, last in self._files():
            if last < iteration:
                file.unlink()

    def drop_after(self, iteration: int) -> None:
        for file, first, _ in self._files():
            if first > iteration:
                file.unlink()

    def _files(self) -> Iterator[tuple[Path, int, int]]:
        for file in sorted(self._folder.glob("[0-9]" * 7 + "-" + "[0-9]" * 7 + ".pt")):
            first, last = map(int, file.stem.split("-"))
            yield file, first, last
