"""A prior in Karhunen-Loève form."""

from dataclasses import dataclass

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.kernels.affine import Affine
from hpc_hybrid.kernels.pipeline import Step, exponential, pipeline
from hpc_hybrid.priors.grid import Grid


@dataclass(frozen=True, eq=False)
class Prior:
    """u = mean + Σ √α_j z_j e_j with z standard normal, or the exp of that if `positive`.

    `eigenvalues` are the α_j, largest first. `expansion` is the steps from z to the Gaussian
    field on the grid, mean included. `variance_left_out` is the share that truncation drops.
    """

    grid: Grid
    eigenvalues: Array
    expansion: list[Step]
    positive: bool = False
    variance_left_out: float = 0.0

    @property
    def modes(self) -> int:
        """The length of z."""
        return len(self.eigenvalues)

    def steps(self, points: Array | None = None) -> list[Step]:
        """The steps from z to the unknown: on the whole grid, or at these flat indices."""
        steps = list(self.expansion)
        if points is not None and not np.array_equal(points, np.arange(self.grid.size)):
            from scipy import sparse

            steps.append(Affine(sparse.identity(self.grid.size, format="csr")[points]))
        return [*steps, exponential(steps[-1].outputs)] if self.positive else steps

    def field(self, z: Array) -> Array:
        """The unknown on the grid for each row of z."""
        return pipeline(self.steps())(z)
