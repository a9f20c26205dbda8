"""CMA-ES within the unit cube."""

from collections.abc import Callable, Iterator

import cmaes
import numpy as np

_FULL_COVARIANCE = 100  # coordinates. Beyond them it is too slow to learn, and only its diagonal is


def evolve(
    start: np.ndarray, spread: float, population: int, seed: int, cost: Callable[[np.ndarray], np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each generation's (population, coordinates) candidates, and their costs. It does not end by itself."""
    size = len(start)
    mean = np.pad(start, (0, max(0, 2 - size)), constant_values=0.5)  # cmaes needs two coordinates
    kind = cmaes.CMA if size <= _FULL_COVARIANCE else cmaes.SepCMA
    optimizer = kind(mean, spread, np.tile([0.0, 1.0], (len(mean), 1)), 1, seed % 2**32, population)
    while True:
        asked = np.array([optimizer.ask() for _ in range(population)])
        costs = cost(asked[:, :size])
        optimizer.tell(list(zip(asked, costs.tolist(), strict=True)))
        yield asked[:, :size], costs
