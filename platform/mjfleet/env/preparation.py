"""What a term works out once for each variant, on the driver, and shards get in their blueprint."""

from collections.abc import Callable

import mujoco
import numpy as np

from mjfleet.errors import require
from mjfleet.scene.scene import Scene
from mjfleet.sim.models import Combination

ByVariant = dict[Combination, np.ndarray]
Preparation = Callable[[mujoco.MjModel, Callable[[int], Scene]], np.ndarray]
"""It gets a variant's model, and a function that makes a scene with so many worlds of it, on the CPU."""


class Preparations:
    def __init__(self, prepared: dict[str, ByVariant]) -> None:
        self._prepared = prepared
        self.wanted: dict[str, Preparation] = {}

    def get(self, name: str, prepare: Preparation) -> ByVariant:
        """In a class term's `__init__`. It is empty in the rehearsal, from which the task learns what to prepare."""
        require(name not in self.wanted, f"another term prepares {name} already")
        self.wanted[name] = prepare
        return self._prepared.get(name, {})
