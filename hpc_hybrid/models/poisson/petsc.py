"""The same discrete problem on a PETSc DMDA of the inner nodes, for fine meshes and for teams."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hpc_hybrid.arrays import Array
from hpc_hybrid.errors import InputError
from hpc_hybrid.models.petsc import LinearSolver, communicator, load_petsc
from hpc_hybrid.models.poisson.benchmark import (
    BLOCKS,
    BOARD,
    MASS,
    OBSERVATIONS,
    SOURCE,
    STIFFNESS,
    sensors,
)

# An upper estimate for the matrix, its assembly and its Cholesky factor.
BYTES_PER_NODE = 2500

_CORNERS = list(itertools.product(range(2), repeat=2))


class PetscSolver:
    """Maps rows of θ to rows of observations. Every rank of `team` must make the same calls."""

    def __init__(self, cells: int, options: str, team: Any) -> None:
        petsc, self._comm = load_petsc(), communicator(team)
        try:
            self._mesh = petsc.DMDA().create(
                [cells - 1] * 2, stencil_width=1, stencil_type="box", comm=self._comm
            )
        except petsc.Error:
            raise InputError(
                f"A mesh of {cells} × {cells} cells cannot be split over {self._comm.size} ranks. "
                "Raise model.cells, or use fewer ranks for each chain."
            ) from None
        numbers = self._global_numbers()
        self._matrix = self._mesh.createMatrix()
        self._load, self._solution = self._mesh.createGlobalVec(), self._mesh.createGlobalVec()
        self._load.set(SOURCE / cells**2)
        (left, right), (bottom, top) = self._mesh.getRanges()
        j, i = np.mgrid[bottom + 1 : top + 1, left + 1 : right + 1].reshape(2, -1)
        starts, columns, self._entries = _assembly(cells, numbers, i, j)
        self._pattern = starts.astype(petsc.IntType), columns.astype(petsc.IntType)
        self._sensors = _observation(cells, numbers, *self._load.getOwnershipRange())
        self._solver = LinearSolver(self._matrix, options)

    def __call__(self, rows: Array, chains: Sequence[int]) -> Array:
        """The observations for each row: NaN for an invalid θ, or for a solve that diverged."""
        return np.array([self._solve(theta) for theta in rows])

    def close(self) -> None:
        """Free the PETSc objects."""
        self._solver.close()
        for item in (self._matrix, self._load, self._solution, self._mesh):
            item.destroy()

    def _solve(self, theta: Array) -> Array:
        # p scales as 1/θ, and PETSc's tests for a zero pivot or residual do not.
        scale = theta.min()
        if not (scale > 0 and float(theta.max()) / float(scale) < 1e300):
            return np.full(OBSERVATIONS, np.nan)
        self._matrix.setValuesCSR(*self._pattern, self._entries @ (theta / scale))
        self._matrix.assemble()
        if not self._solver.solve(self._load, self._solution):
            return np.full(OBSERVATIONS, np.nan)
        # Summed in rank order on every rank: MPI's own reduction promises no equal bits.
        shares = np.empty((self._comm.size, OBSERVATIONS))
        self._comm.Allgather(self._sensors @ self._solution.array_r, shares)
        return shares.sum(axis=0) / scale

    def _global_numbers(self) -> Any:
        """A function from nodes (i, j) to PETSc's numbers: -1 if fixed, or far from this rank."""
        (left, right), (bottom, top) = self._mesh.getGhostRanges()
        mapping = self._mesh.getLGMap()
        table = np.pad(mapping.getIndices().reshape(top - bottom, -1), 1, constant_values=-1)
        mapping.destroy()
        return lambda i, j: table[
            np.clip(j - bottom, 0, top - bottom + 1), np.clip(i - left, 0, right - left + 1)
        ]


def _assembly(cells: int, numbers: Any, i: Array, j: Array) -> tuple[Array, Array, Any]:
    """The rows of nodes (i, j) as CSR starts and columns, and the map from θ to their entries."""
    m = cells // BOARD
    offsets = itertools.product(range(-1, 2), repeat=2)
    neighbours = np.column_stack([numbers(i + di, j + dj) for di, dj in offsets])
    free = neighbours >= 0
    entry = (np.cumsum(free) - 1).reshape(free.shape)
    places, blocks, weights = [], [], []
    # The node is corner (a, b) of a cell, and its neighbour is corner (c, d).
    for (a, b), (c, d) in itertools.product(_CORNERS, repeat=2):
        neighbour = 3 * (c - a + 1) + d - b + 1
        used = free[:, neighbour]
        places.append(entry[used, neighbour])
        blocks.append(((i - a) // m + BOARD * ((j - b) // m))[used])
        weight = STIFFNESS[a, c] * MASS[b, d] + MASS[a, c] * STIFFNESS[b, d]
        weights.append(np.full(used.sum(), weight))
    terms = np.concatenate(weights), (np.concatenate(places), np.concatenate(blocks))
    starts = np.append(0, np.cumsum(free.sum(axis=1)))
    return starts, neighbours[free], sparse.csr_matrix(terms, (starts[-1], BLOCKS))


def _observation(cells: int, numbers: Any, first: int, last: int) -> Any:
    """The share of the observations that comes from the nodes numbered `first` up to `last`."""
    cell, hats = sensors(cells)
    nodes = np.column_stack([numbers(cell[:, 0] + a, cell[:, 1] + b) for a, b in _CORNERS])
    own = (nodes >= first) & (nodes < last)
    terms = hats.reshape(-1, 4)[own], (np.nonzero(own)[0], nodes[own] - first)
    return sparse.csr_matrix(terms, (OBSERVATIONS, last - first))
