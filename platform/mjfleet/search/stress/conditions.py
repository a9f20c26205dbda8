"""Conditions as severities: 0 where a term changes least, and -1 and 1 at the ends of its widest range."""

import numpy as np

from mjfleet.errors import require
from mjfleet.evaluation.matrix import Matrix


class Conditions:
    """A term has one value for all its elements, as in a sweep."""

    def __init__(self, matrix: Matrix) -> None:
        terms = matrix.task.schedule.terms.items()
        self.terms = {name: x for name, x in terms if x.limits[0] < x.limits[1] and name not in matrix.cfg.pin}
        require(self.terms, "eval=stress needs a randomization term with a range, and the task has none")
        self.names = list(self.terms)
        self._marks = np.array([[x.limits[0], x.bound(0, 0), x.limits[1]] for x in self.terms.values()])
        self.sides = np.sign(self._marks[:, ::2] - self._marks[:, 1:2])
        """(terms, 2): the lowest and the highest severity. One is 0 for a term that only rises, or only falls."""

    def values(self, severities: np.ndarray) -> np.ndarray:
        """For (..., terms)."""
        low, middle, high = self._marks.T
        values = middle + severities * np.where(severities < 0, middle - low, high - middle)
        return np.where([x.parameter.whole for x in self.terms.values()], values.round(), values).clip(low, high)

    def snapped(self, severities: np.ndarray) -> np.ndarray:
        """Those of the values that they give, which differ for whole numbers."""
        low, middle, high = self._marks.T
        offsets = self.values(severities) - middle
        return offsets / np.where(offsets < 0, middle - low, high - middle).clip(min=1e-300)

    def from_units(self, units: np.ndarray) -> np.ndarray:
        return self.snapped(self.sides[:, 0] + units * np.ptp(self.sides, axis=1))
