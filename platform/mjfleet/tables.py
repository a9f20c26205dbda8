"""Reads a table of numbers from Parquet, or from CSV as programs and spreadsheets save it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import util
from pathlib import Path
from typing import Any

import numpy as np

from mjfleet.errors import ConfigError, require
from mjfleet.text import read_text

_DELIMITERS = "\t;|, "  # of two that split the rows equally well, the first wins: commas may be decimal
_SAMPLE = 50  # lines that decide the delimiter
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none")

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


@dataclass
class NumberTable:
    names: list[str] | None
    """None without a header."""
    columns: list[Sequence[Any]]
    lines: Sequence[int]
    """Where each row is in the file."""
    decimal_comma: bool = False

    @staticmethod
    def of(columns: Mapping[str, Any]) -> "NumberTable":
        lengths = {len(column) for column in columns.values()}
        require(len(lengths) == 1, f"the columns must be equally long, not {sorted(lengths)}")
        return NumberTable(list(columns), list(columns.values()), range(1, lengths.pop() + 1))

    def numbers(self, index: int) -> np.ndarray:
        """A column, with NaN for what is missing. Only the columns that are read must be numbers."""
        cells = self.columns[index]
        if not any(isinstance(cell, str) for cell in cells):
            return np.array(cells, dtype=float)
        return np.array([self._number(str(cell), row, index) for row, cell in enumerate(cells)])

    def place(self, row: int, index: int) -> str:
        return f"line {self.lines[row]}, column {self.names[index] if self.names else index + 1!r}"

    def _number(self, cell: str, row: int, index: int) -> float:
        if cell.lower() in _MISSING:
            return np.nan
        if not _NUMBER.fullmatch(cell):
            raise ConfigError(f"{self.place(row, index)}: {cell!r} is not a number")
        if self.decimal_comma and "." in cell:
            raise ConfigError(f"{self.place(row, index)}: {cell!r} has a point, and other numbers a decimal comma")
        return float(cell.replace(",", "."))


def read_table(path: Path) -> NumberTable:
    return _parquet(path) if path.suffix.lower() == ".parquet" else _csv(read_text(path))


def _parquet(path: Path) -> NumberTable:
    require(util.find_spec("pyarrow"), "Parquet needs pyarrow, which is in the extra `parquet`: pip install pyarrow")
    import pyarrow
    from pyarrow import parquet

    try:
        return NumberTable.of(parquet.read_table(path).to_pydict())
    except (OSError, pyarrow.ArrowException) as error:
        raise ConfigError(f"it cannot be read as Parquet: {error}") from error


def _csv(text: str) -> NumberTable:
    sample = "\n".join([line for line in text.split("\n") if line.strip()][:_SAMPLE])
    rows = _rows(text, max(_DELIMITERS, key=lambda delimiter: _number_count(sample, delimiter)))
    first = next((n for n, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise ConfigError("it has no rows of numbers")
    above, rows = rows[:first], rows[first:]
    # A title fills fewer cells than the rows do. pandas names columns 0, 1, 2.
    usual = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    names = next((cells for _, cells in above if len(cells) >= max(2, usual)), None)
    width = len(names) if names else usual
    for line, cells in rows:
        fits = len(cells) == width or (names and len(cells) < width)  # the last cells may be empty
        require(fits, f"line {line} has {len(cells)} values, and {'the header' if names else 'most lines'} {width}")
    columns = list(zip(*(cells + [""] * (width - len(cells)) for _, cells in rows), strict=True))
    used = [index for index in range(width) if any(columns[index]) or (names and names[index])]
    return NumberTable(
        names and [names[index] for index in used],
        [columns[index] for index in used],
        [line for line, _ in rows],
        any("," in cell and _NUMBER.fullmatch(cell) for column in columns for cell in column),
    )


def _rows(text: str, delimiter: str) -> list[Row]:
    """Without comments, empty rows, and the empty cells that end a row."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    try:
        for cells in reader:
            cells = [cell.strip().removeprefix("'").replace("\N{MINUS SIGN}", "-") for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells and cells[0].startswith("#") and cells[0].lower() not in _MISSING:
                cells = [] if rows else [cells[0].lstrip("# "), *cells[1:]]  # NumPy writes its header as a comment
            if cells:
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise ConfigError(f"line {reader.line_num}: {error}") from error
    return rows


def _number_count(sample: str, delimiter: str) -> float:
    """How well a delimiter splits: the share of cells that are then numbers, where rows have several."""
    cells = [cell for _, row in _rows(sample, delimiter) for cell in (row if len(row) > 1 else ["?"]) if cell]
    return round(sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) / max(1, len(cells)), 2)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    counts_up = len(filled) > 2 and filled == [str(n) for n in range(len(filled))]
    return not counts_up and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) >= len(filled)
