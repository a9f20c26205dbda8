"""Randomness that belongs to the world and not to the process.

Every draw is a pure function of (seed, global id, episode, step, stream name, position in the draw).
The generator is SplitMix64 (Steele, Lea and Flood 2014) in int64 tensor arithmetic, which wraps
around and gives the same bits on every device.
"""

import hashlib
import math

import torch
from torch import Tensor

from mjfleet.scene.memory import Memory

_GAMMA = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))


class Clock:
    """Where each world is in its life: the counters from which its draws follow."""

    def __init__(self, memory: Memory, world_ids: Tensor, seed: int) -> None:
        self.world_ids = world_ids
        self.seed = memory.zeros("seed", dtype=torch.long, keep=True).fill_(seed)
        self.episode = memory.zeros("episode", dtype=torch.long, keep=True).fill_(-1)
        self.step = memory.zeros("step", dtype=torch.long)
        self.key = memory.zeros("key", dtype=torch.long, keep=True)
        self.gait_lead = 0.0
        """Cycles by which a gait's clock runs ahead. It is not zero only in the mirrored worlds that check symmetry."""

    def reseed(self, ids: Tensor, seeds: Tensor) -> None:
        self.seed[ids] = seeds
        self.episode.index_fill_(0, ids, -1)

    def next_episode(self, ids: Tensor) -> None:
        self.episode[ids] += 1
        self.key[ids] = episode_keys(self.seed[ids], self.world_ids[ids], self.episode[ids])

    def tick(self) -> None:
        self.step += 1
        self.key += _GAMMA


class Random:
    """A named stream. Within one step it repeats itself, so `fork` it for a second, unrelated draw."""

    def __init__(self, clock: Clock, name: str) -> None:
        self._clock, self._name = clock, name
        self._salts: dict[int, Tensor] = {}
        self._forks: dict[str, Random] = {}

    def fork(self, name: str) -> "Random":
        if name not in self._forks:
            self._forks[name] = Random(self._clock, f"{self._name}/{name}")
        return self._forks[name]

    def uniform(self, size: int, ids: Tensor | None = None) -> Tensor:
        """(worlds, size) values in (0, 1), for all worlds or for `ids`."""
        if size not in self._salts:
            self._salts[size] = salts(self._name, size, self._clock.key.device)
        return uniform(self._clock.key if ids is None else self._clock.key[ids], self._salts[size])

    def between(self, bounds: Tensor, ids: Tensor | None = None) -> Tensor:
        """(worlds, size) values within (size, 2) lower and upper bounds."""
        return bounds[:, 0] + (bounds[:, 1] - bounds[:, 0]) * self.uniform(len(bounds), ids)

    def normal(self, size: int, ids: Tensor | None = None) -> Tensor:
        return to_normal(self.uniform(size, ids))


def episode_keys(seeds: Tensor, world_ids: Tensor, episodes: Tensor) -> Tensor:
    """The keys of these episodes' first step."""
    return _hash(_hash(_hash(seeds + _GAMMA) + world_ids * _GAMMA) + episodes * _GAMMA)


def salts(name: str, size: int, device: torch.device) -> Tensor:
    """What tells the `size` values of a named draw apart from each other and from all other draws."""
    base = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), signed=True)
    return _hash(torch.arange(size, device=device) * _GAMMA + base)


def uniform(keys: Tensor, salt: Tensor) -> Tensor:
    """(keys, salts) float32 values, never exactly 0 or 1."""
    top_bits = _mix(keys[:, None] + salt) >> 41  # 23 of them, as a signed number
    return top_bits.float().add_(2**22 + 0.5).mul_(2**-23)


def to_normal(uniforms: Tensor) -> Tensor:
    return torch.erfinv(2 * uniforms - 1) * math.sqrt(2)


def _mix(x: Tensor) -> Tensor:
    for shift, multiplier in _ROUNDS:
        x = _shift(x, shift).bitwise_xor_(x).mul_(multiplier)
    return x


def _hash(x: Tensor) -> Tensor:
    """`_mix` and its last step, which improves only the low bits that `uniform` drops."""
    x = _mix(x)
    return x ^ _shift(x, 31)


def _shift(x: Tensor, bits: int) -> Tensor:
    """A logical right shift; torch's copies the sign bit."""
    return (x >> bits).bitwise_and_(2 ** (64 - bits) - 1)
