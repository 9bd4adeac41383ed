"""Karhunen-Loève modes on a fine grid, by Galerkin's method in a space of splines.

The modes are orthonormal under the grid's own quadrature, and are exactly those of the field's
projection on the splines. So the variance that is reported as left out includes what the splines
miss. No array has both a row for each point and a column for each mode.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from hpc_hybrid.arrays import Array
from hpc_hybrid.kernels.affine import Affine
from hpc_hybrid.priors.spectrum import Modes, floored, signs, truncate

_DEGREE = 3


def spline_modes(
    lags: Array, sd: float, weights: Array, splines: int, wanted: int | None, most: int
) -> Modes:
    """The leading modes among about `splines` B-splines. `lags[k]` is the correlation k apart."""
    size = len(weights)
    # Knots on every `stride`-th point make the inner splines exact shifts of each other.
    stride = max(round(size / splines), 2)
    basis = _b_splines(size, stride)
    weighted = (sparse.diags(weights) @ basis).tocsc()
    mass = (basis.T @ weighted).toarray()
    values, vectors = linalg.eigh(_covariance(lags, weighted), mass, overwrite_a=True)
    values = floored(values[::-1])
    count, left_out = truncate(values, weights.sum(), wanted, most)
    values, vectors = sd**2 * values[:count], vectors[:, ::-1][:, :count]
    coefficients = vectors * signs(basis[::stride] @ vectors) * np.sqrt(values)
    return Modes(values, [Affine(coefficients), Affine(basis)], left_out)


def _b_splines(size: int, stride: int) -> Any:
    """The clamped B-splines at points 0 … size-1, by de Boor's recurrence, as sparse columns."""
    # The last piece takes the remainder: a sliver would make the mass matrix singular.
    pieces = (size - 1) // stride
    knots = np.pad(np.append(stride * np.arange(pieces), size - 1.0), _DEGREE, mode="edge")
    x = np.arange(size)
    piece = np.minimum(x // stride, pieces - 1)
    values = np.zeros((size, _DEGREE + 1))
    values[:, 0] = 1.0
    for degree in range(1, _DEGREE + 1):
        carried = np.zeros(size)
        for k in range(degree):
            low, high = knots[piece + _DEGREE + k + 1 - degree], knots[piece + _DEGREE + k + 1]
            part = values[:, k] / (high - low)
            values[:, k], carried = carried + (high - x) * part, (x - low) * part
        values[:, degree] = carried
    columns = piece[:, None] + np.arange(_DEGREE + 1)
    starts = (_DEGREE + 1) * np.arange(size + 1)
    return sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (size, pieces + _DEGREE))


def _covariance(lags: Array, weighted: Any) -> Array:
    """weightedᵀ toeplitz(lags) weighted. It is Toeplitz too, but for the splines at the ends."""
    size, count = weighted.shape
    period = 1 << (2 * size).bit_length()
    wrapped = np.zeros(period)
    wrapped[:size], wrapped[1 - size :] = lags, lags[:0:-1]
    symbol = np.fft.rfft(wrapped)

    def column(k: int) -> Array:
        transform = np.fft.rfft(weighted[:, k].toarray().ravel(), period)
        return weighted.T @ np.fft.irfft(symbol * transform)[:size]

    edge = _DEGREE + 1
    matrix = np.empty((count, count))
    matrix[edge:-edge, edge:-edge] = linalg.toeplitz(column(edge)[edge:-edge])
    for k in [*range(edge), *range(count - edge, count)]:
        matrix[k] = matrix[:, k] = column(k)
    return matrix
