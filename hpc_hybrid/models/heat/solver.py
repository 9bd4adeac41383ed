"""What the condensed forms need of a solver on the full mesh."""

from typing import Protocol

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.errors import RunError
from hpc_hybrid.kernels.stage import Stage
from hpc_hybrid.models.heat.equation import Equation, Probes

SETUP_FAILED = (
    "A solve of the heat equation failed during set-up. Look for a known coefficient that is "
    "negative, and with PETSc add -ksp_converged_reason to model.petsc_options."
)


class Solver(Protocol):
    """Solves equations that share one mesh, one material and the same fixed edges."""

    def stage(self, equation: Equation, probes: Probes) -> Stage:
        """The stage from the unknown at `equation.points` to the probes' readings."""

    def resolve(self, diagonal: Array, heat: Array) -> Array:
        """Solve (diag(diagonal) + K) T = heat, with T = 0 at fixed nodes. K is the conduction."""

    def close(self) -> None:
        """Free what is held outside Python."""


def history(solver: Solver, equation: Equation, matrix: object) -> Array:
    """`matrix @ T` at every level, as (levels, rows), with the unknown at 0."""
    levels = np.arange(equation.timeline.steps + 1)
    values = solver.stage(equation, Probes(matrix, levels))(np.zeros((1, len(equation.points))))
    return finite(values).reshape(len(levels), -1)


def finite(values: Array) -> Array:
    """`values`, which a solve gave during set-up, where a failure cannot be a rejection."""
    if not np.isfinite(values).all():
        raise RunError(SETUP_FAILED)
    return values
