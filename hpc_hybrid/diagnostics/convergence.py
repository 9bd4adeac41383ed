"""Rank-normalised split R-hat and bulk and tail ESS.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ
computes them.
"""

import math

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.diagnostics.autocorrelation import effective_size
from hpc_hybrid.diagnostics.ranks import normalise
from hpc_hybrid.diagnostics.statistics import Statistics

FEWEST_DRAWS = 4  # per chain, so that each half has a variance
_TAILS = (0.05, 0.95)


def diagnose(draws: Array) -> Statistics:
    """Summarise (point, chain, draw), one point at a time.

    ESS and R-hat are NaN for fewer than four draws a chain, or if a draw is not finite. A point
    that is the same in every draw has no R-hat, and the number of draws as its ESS. Chains that
    stand still at different values have an infinite R-hat. One chain is compared half with half.
    """
    columns = np.full((5, len(draws)), np.nan)
    with np.errstate(all="ignore"):
        for index, point in enumerate(draws):
            if point.size:
                columns[:, index] = _diagnose_point(np.ascontiguousarray(point, dtype=float))
    return Statistics(*columns)


def _diagnose_point(chains: Array) -> tuple[float, float, float, float, float]:
    count, length = chains.shape
    mean = float(chains.mean())
    centred = chains.ravel() - mean
    sd = float(np.sqrt(np.einsum("i,i", centred, centred) / (chains.size - 1)))
    if length < FEWEST_DRAWS or not math.isfinite(mean):
        return mean, sd, math.nan, math.nan, math.nan

    half = length // 2
    middles = chains[:, half : length - half].ravel()
    halves = np.delete(chains, half, axis=1) if middles.size else chains
    halves = halves.reshape(2 * count, half)
    if halves.min() == halves.max():
        return mean, sd, halves.size, halves.size, math.nan

    ranked = normalise(halves.ravel())
    bulk, folded = ranked.bulk.reshape(halves.shape), ranked.folded.reshape(halves.shape)
    tail = min(
        effective_size(halves <= _quantile(ranked.ordered, middles, level)) for level in _TAILS
    )
    return mean, sd, effective_size(bulk), tail, float(np.fmax(_rhat(bulk), _rhat(folded)))


def _rhat(scores: Array) -> float:
    length = scores.shape[1]
    means = scores.mean(axis=1, dtype=float)
    centred = scores - means.astype(np.float32)[:, None]
    within = np.einsum("ij,ij->i", centred, centred).mean(dtype=float) / (length - 1)
    return float(np.sqrt(means.var(ddof=1) / within + (length - 1) / length))


def _quantile(ordered: Array, others: Array, level: float) -> float:
    """A quantile of `ordered` together with the few `others`, without sorting again."""
    position = (ordered.size + others.size) * level + (1 - level)  # counted from one
    below = int(position)
    skipped = max(below - 1 - others.size, 0)
    near = np.sort(np.concatenate([ordered[skipped : below + 1], others]))
    weight = position - below
    return float((1 - weight) * near[below - 1 - skipped] + weight * near[below - skipped])
