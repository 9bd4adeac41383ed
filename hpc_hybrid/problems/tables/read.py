"""Reading tables from files."""

from pathlib import Path

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.problems.tables.table import Table
from hpc_hybrid.problems.text import decode, read_bytes


def read_table(path: Path) -> Table:
    """The columns of a data file."""
    text, _ = decode(read_bytes(path), path)
    rows = [line.replace(",", " ").split() for line in text.splitlines() if line.strip()]
    names = rows.pop(0) if rows[0][0][0].isalpha() else []
    width = min(map(len, rows))
    return Table.of_array(str(path), np.array([row[:width] for row in rows], float), names[:width])


def read_matrix(path: Path) -> Array:
    """The numbers in a file, in rows and columns."""
    table = read_table(path)
    return np.column_stack([table.column(k + 1) for k in range(table.width)])


def read_numbers(path: Path) -> Array:
    """All numbers in a file, in reading order."""
    return np.array(decode(read_bytes(path), path)[0].split(), float)
