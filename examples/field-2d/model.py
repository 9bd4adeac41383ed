"""Cross-hole tomography: travel times along straight rays across a 2 × 1 section."""

import functools

import numpy as np
from scipy import sparse

WIDTH, DEPTH, SAMPLES = 2.0, 1.0, 100
STATIONS = np.linspace(0.05, 0.95, 7)  # the depths of the sources at x = 0 and receivers at x = 2


@functools.cache
def rays(size):
    """The matrix from the slowness on an n × n grid to the times, source by source."""
    n = round(size**0.5)
    along = (np.arange(SAMPLES) + 0.5) / SAMPLES

    def hats(fractions):
        return np.maximum(0, 1 - np.abs(fractions[:, None] * (n - 1) - np.arange(n)))

    rows = []
    for source in STATIONS:
        for receiver in STATIONS:
            weights = hats(along).T @ hats((source + along * (receiver - source)) / DEPTH)
            # The value at (x_i, y_j) is number i * n + j, which is NumPy's own order.
            rows.append(weights.ravel() * np.hypot(WIDTH, receiver - source) / SAMPLES)
    return sparse.csr_matrix(np.array(rows))


def travel_times(slowness):
    """Batched: one row of grid values for each point, and one row of times back."""
    return (rays(slowness.shape[1]) @ slowness.T).T
