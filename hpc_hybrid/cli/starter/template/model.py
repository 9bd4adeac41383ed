"""The forward model: from the unknown to what the instruments would read. Put yours here.

This one is a rod of length 1. Its left end is held at temperature 0, a unit heat flux enters at
its right end, and the unknown is its conductivity k(x). So T(x) is the integral of 1/k up to x.
"""

import numpy as np

SENSORS = np.linspace(0.05, 1.0, 20)  # the column x of data.csv


def forward(conductivity: np.ndarray) -> np.ndarray:
    """Take one value for each grid point, and return one number for each row of the data.

    Return NaN where there is no solution, and the sampler rejects that point.
    For speed, import numba and put @numba.njit above this function.
    """
    points = len(conductivity)  # never a fixed number, so that the grid can be refined
    resistance = 1 / conductivity
    temperature = np.zeros(points)
    temperature[1:] = np.cumsum(resistance[1:] + resistance[:-1]) / (2 * (points - 1))
    return np.interp(SENSORS * (points - 1), np.arange(points), temperature)
