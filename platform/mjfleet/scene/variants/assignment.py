"""Assigns variants to worlds, by global id."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from mjfleet.errors import require
from mjfleet.scene.cfg import VariantEntityCfg


def apportion(weights: Sequence[float] | np.ndarray, total: int) -> np.ndarray:
    """Whole shares of `total` by the largest remainder method. Ties go to the earlier entry."""
    # Exact arithmetic, so that weights of 0.1 and 0.3 tie wherever weights of 1 and 3 do.
    exact = [Fraction(float(weight)).limit_denominator(10**9) for weight in np.divide(weights, np.max(weights))]
    whole = sum(exact)
    counts, remainders = zip(*(divmod(weight * total, whole) for weight in exact), strict=True)
    shares = np.array(counts, dtype=int)
    shares[sorted(range(len(shares)), key=lambda i: -remainders[i])[: total - shares.sum()]] += 1
    return shares


def assign(cfg: VariantEntityCfg, num_envs: int) -> np.ndarray:
    """The index of each world's variant."""
    if not callable(cfg.assignment):
        return np.repeat(np.arange(len(cfg.sources)), apportion(cfg.weights, num_envs))
    return checked(cfg, cfg.assignment(num_envs), num_envs)


def checked(cfg: VariantEntityCfg, assignment: Sequence[int] | np.ndarray, num_envs: int) -> np.ndarray:
    assigned, count = np.asarray(assignment), len(cfg.sources)
    require(
        assigned.shape == (num_envs,), f"assignment must give {num_envs} variant indices, not shape {assigned.shape}"
    )
    require(assigned.dtype.kind in "iu", f"assignment must give whole numbers, not {assigned.dtype}")
    require(assigned.min() >= 0 and assigned.max() < count, f"assignment must give indices from 0 to {count - 1}")
    require(cfg.weights[assigned].all(), "assignment gives a variant that is held out, or has a weight of 0")
    return assigned.astype(int)


def rebalance(current: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The assignment in proportion to `weights` that moves the fewest worlds away from `current`."""
    wanted = apportion(weights, len(current))
    surplus = np.concatenate([np.flatnonzero(current == variant)[count:] for variant, count in enumerate(wanted)])
    missing = np.maximum(0, wanted - np.bincount(current, minlength=len(wanted)))
    assigned = current.copy()
    assigned[surplus] = np.repeat(np.arange(len(wanted)), missing)
    return assigned
