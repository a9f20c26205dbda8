"""Randomness that belongs to the world and not to the process.

Every draw is a pure function of (seed, global id, episode, step, stream name, position in the draw).
"""

import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import torch
from torch import Tensor

from mjfleet.scene.memory import Memory
from mjfleet.sim.splitmix import GAMMA, SplitMix

_IN_TORCH = SplitMix()
_MOST_COLUMNS = 512  # of a `_Table`. Beyond this, an image's worth of noise say, the arithmetic outweighs the launches

Stream = tuple[tuple[str, int], ...]
"""Named draws side by side, each with its size."""


class Clock:
    """Where each world is in its life: the counters from which its draws follow."""

    def __init__(self, memory: Memory, world_ids: Tensor, seed: int, generator: SplitMix = _IN_TORCH) -> None:
        self.world_ids, self._generator = world_ids, generator
        self.seed = memory.zeros("seed", dtype=torch.long, keep=True).fill_(seed)
        self.episode = memory.zeros("episode", dtype=torch.long, keep=True).fill_(-1)
        self.step = memory.zeros("step", dtype=torch.long)
        self.key = memory.zeros("key", dtype=torch.long, keep=True)
        self.gait_lead = 0.0
        """Cycles by which a gait's clock runs ahead. It is not zero only in the mirrored worlds that check symmetry."""
        self._of_steps, self._of_resets = _Table(self.key, generator), _Table(self.key, generator)
        self._table: _Table | None = None
        self.read_seeds()

    def read_seeds(self) -> None:
        """Call after changing `seed`."""
        self._world_keys = _world_keys(self.seed, self.world_ids)

    def reseed(self, ids: Tensor, seeds: Tensor) -> None:
        self.seed[ids] = seeds
        self.episode.index_fill_(0, ids, -1)
        self.read_seeds()

    def next_episode(self, ids: Tensor) -> None:
        self.episode[ids] = episodes = self.episode[ids] + 1
        self.key[ids] = self._generator.hashed(self._world_keys[ids].add_(episodes, alpha=GAMMA))
        self._of_steps.start(None)  # in case an event resets in the middle of a step

    def tick(self) -> None:
        self.step += 1
        self.key += GAMMA

    @contextmanager
    def one_hash(self, ids: Tensor | None = None) -> Iterator[None]:
        """Within this, one hash serves all draws of a step, or of the reset of `ids`. It changes no value."""
        outer, self._table = self._table, self._of_steps if ids is None else self._of_resets
        self._table.start(ids)
        try:
            yield
        finally:
            self._table = outer

    def uniform(self, stream: Stream, ids: Tensor | None) -> Tensor:
        """(worlds, draws) values in (0, 1), for reading only."""
        if self._table is not None and (values := self._table.read(stream, ids)) is not None:
            return values
        return self._generator.uniform(self.key if ids is None else self.key[ids], salts(stream, self.key.device))


class _Table:
    """The present draws of some worlds, from every stream that it has ever been asked for."""

    def __init__(self, keys: Tensor, generator: SplitMix) -> None:
        self._keys, self._generator, self._salts = keys, generator, keys.new_zeros(0)
        self._columns: dict[Stream, slice] = {}
        self.start(None)

    def start(self, ids: Tensor | None) -> None:
        self._ids = ids
        self._values: Tensor | None = None

    def read(self, stream: Stream, ids: Tensor | None) -> Tensor | None:
        """None if it does not hold these worlds, or has no room for the stream."""
        if self._ids is not None and ids is not self._ids:
            return None
        if stream not in self._columns:
            start, added = len(self._salts), salts(stream, self._keys.device)
            if start + len(added) > _MOST_COLUMNS:
                return None
            self._columns[stream] = slice(start, start + len(added))
            self._salts, self._values = torch.cat([self._salts, added]), None
        if self._values is None:
            keys = self._keys if self._ids is None else self._keys[self._ids]
            self._values = self._generator.uniform(keys, self._salts)
        values = self._values[:, self._columns[stream]]
        return values if ids is self._ids else values[ids]


class Random:
    """A named stream. Within one step it repeats itself, so `fork` it for a second, unrelated draw."""

    def __init__(self, clock: Clock, name: str) -> None:
        self._clock, self._name = clock, name

    def fork(self, name: str) -> "Random":
        return Random(self._clock, f"{self._name}/{name}")

    def uniform(self, size: int, ids: Tensor | None = None) -> Tensor:
        """(worlds, size) values in (0, 1), for all worlds or for `ids`."""
        return self._read(size, ids).clone()

    def between(self, bounds: Tensor, ids: Tensor | None = None) -> Tensor:
        """(worlds, size) values within (size, 2) lower and upper bounds."""
        return bounds[:, 0] + (bounds[:, 1] - bounds[:, 0]) * self._read(len(bounds), ids)

    def normal(self, size: int, ids: Tensor | None = None) -> Tensor:
        return to_normal(self._read(size, ids))

    def _read(self, size: int, ids: Tensor | None) -> Tensor:
        return self._clock.uniform(((self._name, size),), ids)


def episode_keys(seeds: Tensor, world_ids: Tensor, episodes: Tensor) -> Tensor:
    """The keys of these episodes' first step."""
    return _IN_TORCH.hashed(_world_keys(seeds, world_ids) + episodes * GAMMA)


@lru_cache(maxsize=1024)
def salts(stream: Stream, device: torch.device) -> Tensor:
    """What tells the values of a stream apart from each other and from all other draws. For reading only."""
    parts = []
    for name, size in stream:
        base = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), signed=True)
        parts.append(torch.arange(size, device=device) * GAMMA + base)
    return _IN_TORCH.hashed(torch.cat(parts))


def uniform(keys: Tensor, salt: Tensor) -> Tensor:
    """(keys, salts) float32 values, never exactly 0 or 1."""
    return _IN_TORCH.uniform(keys, salt)


def to_normal(uniforms: Tensor) -> Tensor:
    return torch.rsub(uniforms, -1, alpha=-2).erfinv_().mul_(math.sqrt(2))  # of 2 u - 1


def _world_keys(seeds: Tensor, world_ids: Tensor) -> Tensor:
    return _IN_TORCH.hashed(_IN_TORCH.hashed(seeds + GAMMA) + world_ids * GAMMA)
