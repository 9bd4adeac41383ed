"""The definition of the problem, which both solvers share.

From D. Aristoff and W. Bangerth, SIAM Review 65(4), 2023. Block (i, j) has θ number i + 8j,
with i along x. The sensor at (i/14, j/14) is observation 13(i - 1) + (j - 1).
"""

import numpy as np

from hpc_hybrid.arrays import Array

BOARD = 8
BLOCKS = BOARD**2
SOURCE = 10.0
SENSORS = 13
OBSERVATIONS = SENSORS**2

# Linear elements on a cell of length 1. The bilinear stiffness is STIFFNESS ⊗ MASS + MASS ⊗
# STIFFNESS on a square of any size.
STIFFNESS = np.array([[1.0, -1.0], [-1.0, 1.0]])
MASS = np.array([[2.0, 1.0], [1.0, 2.0]]) / 6


def sensors(cells: int) -> tuple[Array, Array]:
    """Each observation's cell (i, j), and the (2, 2) weights of that cell's corners."""
    along = np.arange(1, SENSORS + 1) * cells
    places = np.stack(np.meshgrid(along, along, indexing="ij"), axis=-1).reshape(-1, 2)
    cell, rest = np.divmod(places, SENSORS + 1)
    hats = np.stack([SENSORS + 1 - rest, rest], axis=-1) / (SENSORS + 1)
    return cell, hats[:, 0, :, None] * hats[:, 1, None, :]
