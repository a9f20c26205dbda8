"""Which episodes ask of a checkpoint something that its training never did. There, failing is expected."""

import numpy as np
import torch

from mjfleet.env.random import episode_keys
from mjfleet.evaluation.matrix import Cell, Matrix

UNTRAINED_VARIANT = "untrained variant"
_ROUNDING = 1e-6  # relative; models hold some values in float32


def outside_training(matrix: Matrix, table: dict[str, np.ndarray]) -> list[tuple[str, ...]]:
    """For each row, the terms that lie outside its own checkpoint's training ranges, and an untrained variant."""
    worlds, episodes = torch.from_numpy(table["world"]), torch.from_numpy(table["episode"])
    keys = episode_keys(torch.full_like(worlds, matrix.task.seed), worlds, episodes)
    reasons = []
    for cell, own_keys in zip(matrix.cells, keys.split(matrix.cfg.episodes), strict=True):
        variant = () if _trained_on_variant(matrix, cell) else (UNTRAINED_VARIANT,)
        terms = _terms_outside(matrix, cell, own_keys)
        reasons += [(*variant, *(name for name in terms if terms[name][k])) for k in range(len(own_keys))]
    return reasons


def _trained_on_variant(matrix: Matrix, cell: Cell) -> bool:
    """By the checkpoint's own weights, since the evaluation may have other variants, or hold out others."""
    weights = matrix.subjects[cell.subject].variant_weights
    if weights is None:
        return not matrix.held_out(cell.variant)
    chosen = zip(matrix.task.scene.axes.items(), cell.variant, strict=True)
    return all(weights.get(name, {}).get(list(entity.sources)[index]) for (name, entity), index in chosen)


def _terms_outside(matrix: Matrix, cell: Cell, keys: torch.Tensor) -> dict[str, list[bool]]:
    """Whether each episode lies outside, for the terms whose range here is not the one in training.

    The values are drawn again, since the table has only each term's mean, and one element outside is enough. A term
    that is off, here or in training, has the value that changes nothing.
    """
    trained = matrix.subjects[cell.subject].training_ranges
    ranges = matrix.ranges | {name: (value, value) for name, value in zip(matrix.cfg.sweep, cell.point, strict=True)}
    randomizer = matrix.task.probe_of(np.array(cell.variant, dtype=int)).randomizer
    differing = [name for name in randomizer.samplers if ranges.get(name) != trained.get(name)]
    if not differing:
        return {}
    variants = torch.tensor(cell.variant, dtype=torch.long).repeat(len(keys), 1)
    drawn, outside = randomizer.draw(keys, variants, ranges).terms, {}
    for name in differing:
        neutral = randomizer.neutral(name, variants)
        values = drawn.get(name, neutral)
        low, high = neutral.new_tensor(trained[name]) if name in trained else (neutral, neutral)
        if randomizer.samplers[name].cfg.parameter.lifecycle == "interval":
            low = torch.zeros_like(low)  # between two pushes, training had none
        beyond = (values < low - _ROUNDING * low.abs()) | (values > high + _ROUNDING * high.abs())
        outside[name] = beyond.flatten(1).any(dim=1).tolist()
    return outside
