"""How well the data determine each coordinate. All is in shares of the terms' ranges."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components

_NO_INFORMATION = 1e-5  # eigenvalues of normalized slopes below this are the error of their differences
_OPEN = 0.1  # a half width from which a coordinate is poorly known
_TIED = 30.0  # times narrower that it would be, were the others known


@dataclass
class Uncertainty:
    covariance: np.ndarray
    """By the curvature alone."""
    half_widths: np.ndarray
    indistinguishable: list[list[int]]
    """Groups in which a change of one can be made up for by the others."""
    undetermined: list[int]
    """Those that hardly change the motion."""


def uncertainty_of(errors: np.ndarray, slopes: np.ndarray, confidence: float) -> Uncertainty:
    """From (windows, numbers) errors in deviations, and their (windows, numbers, coordinates) slopes.

    The curvature holds for independent noise. A model's own errors go together within a window, which shows in how
    the windows disagree (Liang and Zeger 1986). The wider of the two counts.
    """
    windows, size = len(errors), slopes.shape[-1]
    flat = slopes.reshape(-1, size)
    lengths = np.linalg.norm(flat, axis=0) + 1e-12
    values, vectors = np.linalg.eigh((flat / lengths).T @ (flat / lengths))
    informed = vectors[:, values > _NO_INFORMATION]
    curvature = (informed * values[values > _NO_INFORMATION]) @ informed.T * np.outer(lengths, lengths)
    covariance = np.linalg.inv(curvature + np.eye(size))  # without data, a coordinate may be anywhere in its range
    pulls = np.einsum("wnp,wn->wp", slopes, errors) / lengths @ informed @ informed.T * lengths
    shifts = (pulls - pulls.mean(axis=0)) @ covariance
    between_windows = np.square(shifts).sum(axis=0) * windows / max(1, windows - size)
    deviations = np.sqrt(np.maximum(covariance.diagonal(), between_windows))
    half_widths = stats.t.ppf(0.5 + confidence / 2, max(1, windows - 1)) * deviations

    alone = 1 / np.sqrt(lengths**2 + 1)
    tied = (half_widths > _OPEN) & (np.sqrt(covariance.diagonal()) > _TIED * alone)
    correlations = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    linked = (np.abs(correlations) > 0.3) & np.outer(tied, np.sqrt(covariance.diagonal()) > _TIED * alone)
    count, group_of = connected_components(linked, directed=False)
    groups = [group for number in range(count) if len(group := np.flatnonzero(group_of == number).tolist()) > 1]
    grouped = {index for group in groups for index in group}
    undetermined = [index for index in np.flatnonzero(half_widths > 0.5).tolist() if index not in grouped]
    return Uncertainty(covariance, half_widths, groups, undetermined)
