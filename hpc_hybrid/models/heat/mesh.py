"""Even meshes with a node on every boundary, and interpolation on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hpc_hybrid.arrays import Array


@dataclass(frozen=True)
class Axis:
    """`cells` cells on [0, length]. A rod's y axis has none: one node, of width 1."""

    length: float
    cells: int

    @property
    def nodes(self) -> Array:
        """The positions of the nodes."""
        return np.linspace(0.0, self.length, self.cells + 1)

    @property
    def spacing(self) -> float:
        """The length of a cell."""
        return self.length / max(self.cells, 1)

    @property
    def widths(self) -> Array:
        """The length of each node's control volume."""
        widths = np.full(self.cells + 1, self.spacing)
        if self.cells:
            widths[[0, -1]] /= 2
        return widths

    def sampler(self, points: Array) -> Any:
        """The matrix from nodal values to `points`. Cubic, to add no error of second order."""
        return interpolation(points / self.spacing, self.cells + 1, order=4)


def interpolation(positions: Array, size: int, order: int) -> Any:
    """Lagrange interpolation through `order` neighbours, from `size` values at 0, 1, 2, …"""
    order = min(order, size)
    nearest = np.round(positions)
    positions = np.where(abs(positions - nearest) < 1e-9, nearest, positions)
    first = np.clip(np.floor(positions).astype(np.int64) - (order - 1) // 2, 0, size - order)
    weights = np.ones((len(positions), order))
    for j in range(order):
        for k in range(order):
            if k != j:
                weights[:, j] *= (positions - first - k) / (j - k)
    columns = first[:, None] + np.arange(order)
    layout = weights.ravel(), columns.ravel(), np.arange(len(positions) + 1) * order
    matrix = sparse.csr_matrix(layout, shape=(len(positions), size))
    matrix.eliminate_zeros()
    return matrix


def selection(indices: Any, size: int) -> Any:
    """The matrix that picks `indices` from a vector of `size` numbers."""
    count = len(indices)
    return sparse.csr_matrix((np.ones(count), indices, np.arange(count + 1)), shape=(count, size))
