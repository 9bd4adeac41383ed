"""Rank normalisation: each draw is replaced by the normal quantile of its rank.

Sorting is most of the cost of the diagnostics, so each point is sorted once, by radix, and the
ranks of the folded draws come from merging the two sides of the median.

Layout: every array is one-dimensional and contiguous, and holds one point's draws of all chains.
"""

import functools
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.kernels.jit import kernel

_BITS = 11  # three passes cover a 32-bit key, and the counters stay in the first-level cache
_BINS = 1 << _BITS


class Ranked(NamedTuple):
    ordered: Array  # the draws, ascending
    bulk: Array  # normal scores of the draws, in their own order, as float32
    folded: Array  # normal scores of their distances from the median


def normalise(values: Array) -> Ranked:
    """Rank an even number of finite float64 values that are not all equal. Ties share a rank."""
    size = values.size
    # Single-precision offsets from one draw keep the order, however long the tails are.
    keys = values - values[0]
    keys /= max(keys.max(), -keys.min())
    order, ordered = np.empty(size, np.uint32), np.empty(size)
    work, counts = np.empty((2, size), np.uint64), np.zeros((3, _BINS), np.uint32)
    if not _sort(values, keys.astype(np.float32).view(np.uint32), work, counts, order, ordered):
        order = np.argsort(values).astype(np.uint32)
        ordered = values[order]
    table = _score_table(size)
    bulk, folded = np.empty(size, np.float32), np.empty(size, np.float32)
    _score(ordered, order, table, bulk)
    distances, folded_order = keys, np.empty_like(order)
    _fold(ordered, order, distances, folded_order)
    _score(distances, folded_order, table, folded)
    return Ranked(ordered, bulk, folded)


@functools.lru_cache(maxsize=1)
def _score_table(size: int) -> Array:
    """Blom's scores for the ranks 1, 1.5, 2, ..., size."""
    levels = (1 + np.arange(size) / 2 - 3 / 8) / (size + 1 / 4)
    lower = np.fromiter(map(NormalDist().inv_cdf, levels), np.float32, size)
    return np.concatenate([lower, -lower[-2::-1]])


@kernel
def _sort(
    values: Array, keys: Array, work: Array, counts: Array, order: Array, ordered: Array
) -> bool:
    """Sort by the float32 `keys`, then mend by `values`. False if too much needs mending."""
    size = values.size
    for i in range(size):
        bits = np.int64(keys[i])
        key = bits ^ (0xFFFFFFFF if bits >> 31 else 0x80000000)  # ordered as unsigned integers
        work[0, i] = np.uint64(key) << np.uint64(32) | np.uint64(i)
        for digit in range(3):
            counts[digit, (key >> (_BITS * digit)) & (_BINS - 1)] += 1
    for digit in range(3):
        source, target, starts = work[digit & 1], work[1 - (digit & 1)], counts[digit]
        total = 0
        for slot in range(_BINS):
            starts[slot], total = total, total + starts[slot]
        shift = np.uint64(32 + _BITS * digit)
        for i in range(size):
            entry = source[i]
            digits = (entry >> shift) & np.uint64(_BINS - 1)
            place = starts[digits]
            starts[digits], target[place] = place + 1, entry
    moves = 0
    for i in range(size):
        index = np.uint32(work[1, i])
        value, j = values[index], i
        while j > 0 and ordered[j - 1] > value:
            ordered[j], order[j] = ordered[j - 1], order[j - 1]
            j -= 1
        ordered[j], order[j] = value, index
        moves += i - j
        if moves > 16 * size:
            return False
    return True


@kernel
def _fold(ordered: Array, order: Array, distances: Array, folded_order: Array) -> None:
    """Sort the distances from the median, by merging its two sides."""
    size, one = np.uint64(ordered.size), np.uint64(1)
    half = size >> one
    median = (ordered[half - one] + ordered[half]) / 2
    # One merge works outward and one inward, so that each hides the other's latency. Arithmetic
    # takes the place of branches, which would be mispredicted half of the time.
    inner_low, inner_high, low, high = half - one, half, np.uint64(0), size - one
    for step in range(half):
        i = np.uint64(step)
        below, above = median - ordered[inner_low], ordered[inner_high] - median
        from_low = np.uint64(below <= above)
        distances[i] = min(below, above)
        folded_order[i] = order[inner_high - from_low * (inner_high - inner_low)]
        inner_low -= from_low
        inner_high += one - from_low

        below, above = median - ordered[low], ordered[high] - median
        from_low = np.uint64(below > above)
        distances[size - one - i] = max(below, above)
        folded_order[size - one - i] = order[high - from_low * (high - low)]
        low += from_low
        high -= one - from_low


@kernel
def _score(ordered: Array, order: Array, table: Array, scores: Array) -> None:
    # Unsigned indices spare Numba's check for negative ones.
    size, first, one = np.uint64(ordered.size), np.uint64(0), np.uint64(1)
    while first < size:
        last = first
        while last + one < size and ordered[last + one] == ordered[first]:
            last += one
        score = table[first + last]
        while first <= last:
            scores[order[first]] = score
            first += one
