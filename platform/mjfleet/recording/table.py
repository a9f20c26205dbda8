"""A table of named columns, as CSV or Parquet."""

import csv
import io
from collections.abc import Sequence
from importlib import util
from pathlib import Path

import numpy as np

from mjfleet.errors import require
from mjfleet.storage.files import write_atomically
from mjfleet.text import spreadsheet_text

Table = dict[str, np.ndarray]

SUFFIXES = (".csv", ".parquet")
_CHUNK = 2048  # rows that are text at a time


def require_writer(path: Path) -> None:
    require(
        path.suffix.lower() != ".parquet" or util.find_spec("pyarrow"),
        "Parquet needs pyarrow, which is in the extra `parquet`: pip install pyarrow. Or write a .csv file.",
    )


def join_tables(tables: Sequence[Table]) -> Table:
    """One after the other. A column that only some topologies have is NaN in the others."""
    names = dict.fromkeys(name for table in tables for name in table)
    lengths = [len(table["time"]) for table in tables]
    return {
        name: np.concatenate([t.get(name, np.full(n, np.nan)) for t, n in zip(tables, lengths, strict=True)])
        for name in names
    }


def write_table(table: Table, path: Path) -> None:
    write_atomically(path, _parquet(table) if path.suffix.lower() == ".parquet" else _csv(table))


def _parquet(table: Table) -> bytes:
    import pyarrow
    from pyarrow import parquet

    parquet.write_table(pyarrow.table(table), buffer := io.BytesIO())
    return buffer.getvalue()


def _csv(table: Table) -> bytes:
    """Numbers have the fewest digits that read back exactly."""
    writer = csv.writer(text := io.StringIO())
    writer.writerow(map(spreadsheet_text, table))
    for start in range(0, len(table["time"]), _CHUNK):
        writer.writerows(zip(*(_cells(column[start : start + _CHUNK]) for column in table.values()), strict=True))
    return text.getvalue().encode()


def _cells(column: np.ndarray) -> list[str]:
    if column.dtype.kind == "U":
        return list(map(spreadsheet_text, column.tolist()))
    return (column.astype(int) if column.dtype == bool else column).astype(str).tolist()
