"""Tables of numbers, read from files as people save them."""

from hpc_hybrid.problems.tables.read import read_matrix, read_numbers, read_table
from hpc_hybrid.problems.tables.table import Table

__all__ = ["Table", "read_matrix", "read_numbers", "read_table"]
