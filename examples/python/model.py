"""Logistic growth, N′ = r(t) N (1 - N / CAPACITY), with an unknown rate r on 0 ≤ t ≤ 10."""

from pathlib import Path

import numba
import numpy as np

START, CAPACITY, DURATION = 20.0, 1000.0, 10.0
TIMES, COUNTS = np.loadtxt(
    Path(__file__).with_name("data.csv"), delimiter=",", skiprows=1, usecols=(0, 2), unpack=True
)


@numba.njit  # optional: with it, no Python runs between the sampler's steps
def population(rate):
    """N at TIMES. The log-odds of N / CAPACITY is the integral of the rate."""
    spacing = DURATION / (len(rate) - 1)
    integral = np.zeros(len(rate))
    for i in range(1, len(rate)):
        integral[i] = integral[i - 1] + spacing * (rate[i - 1] + rate[i]) / 2
    result = np.empty(len(TIMES))
    for k, time in enumerate(TIMES):
        i = min(int(time / spacing), len(rate) - 2)
        grown = integral[i] + (time / spacing - i) * (integral[i + 1] - integral[i])
        result[k] = CAPACITY / (1 + (CAPACITY / START - 1) * np.exp(-grown))
    return result


def count_misfit(rate):
    """Minus the log-likelihood, up to a constant, of Poisson counts in a tenth of the habitat."""
    expected = population(rate) / 10
    return np.sum(expected - COUNTS * np.log(expected))
