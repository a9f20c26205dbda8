"""Regular expressions over element names."""

import re
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mjfleet.errors import ConfigError, unknown

Patterns = str | tuple[str, ...]
Index = slice | Tensor


def find(patterns: Patterns, names: Sequence[str], what: str, preserve_order: bool = False) -> list[int]:
    """Indices of the names that match in full, in model order or the patterns'. Every pattern must match."""
    found: list[int] = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matches = [names.index(pattern)] if pattern in names else _matches(pattern, names)
        if not matches:
            raise unknown(what, pattern, names)
        found += matches
    return list(dict.fromkeys(found)) if preserve_order else sorted(set(found))


def as_index(ids: Sequence[int] | np.ndarray, device: torch.device) -> Index:
    """A slice if the ids are consecutive, since slicing a tensor copies nothing."""
    values = [int(i) for i in ids]
    start = values[0] if values else 0
    if values == list(range(start, start + len(values))):
        return slice(start, start + len(values))
    return torch.tensor(values, device=device)


def _matches(pattern: str, names: Sequence[str]) -> list[int]:
    try:
        regex = re.compile(pattern)
    except re.error as error:
        raise ConfigError(f"{pattern!r} is not a valid regular expression: {error}") from error
    return [i for i, name in enumerate(names) if regex.fullmatch(name)]
