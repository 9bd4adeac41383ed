"""Autocorrelation of Markov chains, and the effective sample size that follows from it."""

import math
from collections.abc import Callable

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.kernels.jit import kernel

# For some lags, the sums over all chains of the products of centred draws that far apart.
Products = Callable[[range], Array]

# Up to this lag, one pass over the draws per lag is cheaper than a Fourier transform.
_DIRECT_LAGS = 384


def autocorrelation(chains: Array, lags: int) -> Array:
    """The autocorrelation of (chain, draw) at lags 0 to `lags` - 1, pooled over the chains.

    It stops at the chains' length, and is NaN if no chain moves.
    """
    covariance = _autocovariance(chains - chains.mean(axis=1, keepdims=True, dtype=float))[:lags]
    return covariance / covariance[0] if covariance[0] > 0 else np.full_like(covariance, np.nan)


def effective_size(chains: Array) -> float:
    """The ESS of the mean of (chain, draw): two or more chains, of booleans or of normal scores.

    This is the estimator of Vehtari et al. (2021): differences between the chains count as
    correlation, and the sum over lags ends by Geyer's initial monotone sequence.
    """
    length = chains.shape[1]
    reach = min(length, _DIRECT_LAGS)
    means, products = (_event_products if chains.dtype == bool else _score_products)(chains, reach)
    between = float(means.var(ddof=1))
    covariance, time = np.empty(0), None
    while time is None and covariance.size < reach:
        lags = range(covariance.size, min(reach, 12 + covariance.size * 3 // 2))
        covariance = np.append(covariance, products(lags) / chains.size)
        if covariance[0] == 0 and between == 0:
            return float(chains.size)
        time = _integrated_time(covariance, between, length)
        if covariance[-1] > 0.85 * covariance[0]:  # the cut is far off
            break
    if time is None:
        time = _integrated_time(_autocovariance(chains - means[:, None]), between, length)
        assert time is not None
    return chains.size / max(time, 1 / math.log10(chains.size))


def _score_products(chains: Array, reach: int) -> tuple[Array, Products]:
    count, length = chains.shape
    means = chains.mean(axis=1, dtype=float).astype(np.float32)
    # Zeros between the chains let one dot product serve all of them.
    padded = np.zeros((count, length + reach), np.float32)
    np.subtract(chains, means[:, None], out=padded[:, :length])
    flat = padded.ravel()
    return means, lambda lags: np.array([flat[: flat.size - k].dot(flat[k:]) for k in lags], float)


def _event_products(chains: Array, reach: int) -> tuple[Array, Products]:
    count, length = chains.shape
    bits = np.zeros((count, 8 * ((length + reach) // 64 + 2)), np.uint8)
    bits[:, : -(-length // 8)] = np.packbits(chains, axis=1, bitorder="little")
    words = bits.view(np.uint64).ravel()
    means = np.array([np.count_nonzero(chain) for chain in chains]) / length

    def products(lags: range) -> Array:
        pairs = np.empty(len(lags))
        _count_pairs(words, lags.start, pairs)
        # Centring, where lag k leaves out the first and the last k draws of each chain.
        ends = chains[:, : lags.stop - 1].astype(float) + chains[:, : -lags.stop : -1]
        left_out = np.append(0, np.einsum("i,ik->k", means, ends).cumsum())[lags.start :]
        return pairs + left_out - (length + np.array(lags)) * (means**2).sum()

    return means, products


@kernel
def _count_pairs(words: Array, first_lag: int, pairs: Array) -> None:
    """Count the set bits that lie each lag apart. Draw 64 i + j is bit j of words[i]."""
    u = np.uint64
    for k in range(pairs.size):
        later, shift, total = words[(first_lag + k) // 64 :], u((first_lag + k) % 64), u(0)
        for i in range(later.size - 1):
            both = words[i] & (later[i] >> shift | later[i + 1] << u(1) << (u(63) - shift))
            # The compiler turns these lines into the processor's population count.
            both -= both >> u(1) & u(0x5555555555555555)
            both = (both & u(0x3333333333333333)) + (both >> u(2) & u(0x3333333333333333))
            both = (both + (both >> u(4))) & u(0x0F0F0F0F0F0F0F0F)
            total += both * u(0x0101010101010101) >> u(56)
        pairs[k] = total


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
