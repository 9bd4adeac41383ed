"""Autocorrelation of Markov chains, and the effective sample size that follows from it."""

import math

import numpy as np

from hpc_hybrid.arrays import Array

# Up to this lag, one dot product per lag is cheaper than a Fourier transform.
_DIRECT_LAGS = 384


def autocorrelation(chains: Array, lags: int) -> Array:
    """The autocorrelation of (chain, draw) at lags 0 to `lags` - 1, pooled over the chains.

    It stops at the chains' length, and is NaN if no chain moves.
    """
    covariance = _autocovariance(chains - chains.mean(axis=1, keepdims=True, dtype=float))[:lags]
    return covariance / covariance[0] if covariance[0] > 0 else np.full_like(covariance, np.nan)


def effective_size(chains: Array) -> float:
    """The ESS of the mean of (chain, draw), for two or more chains of values of order one.

    This is the estimator of Vehtari et al. (2021): differences between the chains count as
    correlation, and the sum over lags ends by Geyer's initial monotone sequence.
    """
    count, length = chains.shape
    means = chains.mean(axis=1, dtype=float)
    reach = min(length, _DIRECT_LAGS)
    # Zeros between the chains let one dot product serve all of them.
    padded = np.zeros((count, length + reach), np.float32)
    np.subtract(chains, means.astype(np.float32)[:, None], out=padded[:, :length])
    flat = padded.ravel()
    between = float(means.var(ddof=1))
    products: list[float] = []
    while len(products) < reach:
        done = len(products)
        products += [
            flat[: flat.size - lag].dot(flat[lag:])
            for lag in range(done, min(reach, done + 12 + done // 4 * 2))
        ]
        if products[0] == 0 and between == 0:
            return float(chains.size)
        time = _integrated_time(np.array(products, float) / chains.size, between, length)
        if time is not None:
            break
        if products[-1] > 0.7 * products[0]:  # the cut is far off
            break
    if time is None:
        time = _integrated_time(_autocovariance(padded[:, :length]), between, length)
        assert time is not None
    return chains.size / max(time, 1 / math.log10(chains.size))


def _autocovariance(centred: Array) -> Array:
    """The chains' mean autocovariance at every lag."""
    length = centred.shape[1]
    unit = 1 << max(length.bit_length() - 2, 0)
    size = -(-2 * length // unit) * unit  # a power of two times at most 8: a fast length
    spectrum = np.fft.rfft(centred, size)
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=0, dtype=float)
    return np.fft.irfft(power, size)[:length] / centred.size


def _integrated_time(covariance: Array, between: float, length: int) -> float | None:
    """Draws per effective draw, or None if the sum runs past the lags given."""
    within = covariance[0] * length / (length - 1)
    rho = 1 - (within - covariance) / (covariance[0] + between)
    rho[0] = 1
    last = max((length - 3) // 2, 0)
    pairs = (rho[:-1:2] + rho[1::2])[: last + 1]
    ends = np.flatnonzero(pairs <= 0)
    if not ends.size and pairs.size <= last:
        return None
    cut = ends[0] if ends.size else last
    closing = rho[2 * cut] if pairs[cut] >= 0 else max(rho[2 * cut], 0)
    return float(2 * np.minimum.accumulate(pairs[:cut]).sum() - 1 + closing)
