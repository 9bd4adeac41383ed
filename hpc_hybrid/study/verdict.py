"""Whether a sampler's ESS per step holds as the mesh is refined."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_hybrid.arrays import Array

HOLDS, FALLS, RISES, UNDECIDED = "holds", "falls", "rises", "undecided"
# Over the whole range of meshes, a change by less than this factor counts as none.
TOLERANCE = 1.25
# No verdict of "holds" is given while a change by this factor lies within the error.
_WIDEST = 2.0


@dataclass(frozen=True)
class Verdict:
    """`slope` is that of log ESS per step against log mesh size, and `error` its standard error."""

    word: str
    sentence: str
    slope: float = math.nan
    error: float = math.nan


def judge(sizes: Sequence[float], rates: Sequence[float], errors: Sequence[float]) -> Verdict:
    """Judge the ESS per step at rising mesh `sizes`. NaN marks a case that gave none."""
    size, rate, error = (np.array(values, float) for values in (sizes, rates, errors))
    usable = np.isfinite(rate)
    if usable.sum() < 2:
        return Verdict(UNDECIDED, "fewer than two of its cases gave an ESS. Run them longer.")
    x = np.log(size[usable])
    slope, spread = _fit(x, np.log(rate[usable]), (rate / error)[usable] ** 2)
    change, margin = slope * np.ptp(x), 2 * spread * np.ptp(x)
    low, factor, high = np.exp([change - margin, change, change + margin])
    sentence = (
        f"slope {slope:+.2f} ± {spread:.2f}, so ESS per step changes by a factor of "
        f"{factor:.2f} ({low:.2f} to {high:.2f}) from {size[usable][0]:g} to {size[usable][-1]:g}."
    )
    if abs(change) > max(margin, math.log(TOLERANCE)):
        word = FALLS if change < 0 else RISES
    elif not usable[-1]:
        # The finest cases of a sampler that degrades are the ones that come out too short.
        word, sentence = UNDECIDED, f"{sentence} Its finest case gave no ESS."
    elif abs(change) + margin > math.log(_WIDEST):
        word, sentence = UNDECIDED, f"{sentence} Run longer to narrow that."
    else:
        word = HOLDS
    return Verdict(word, sentence, slope, spread)


def _fit(x: Array, y: Array, weights: Array) -> tuple[float, float]:
    """The weighted least-squares slope and its error, widened if the points scatter too much."""
    x, y = x - np.average(x, weights=weights), y - np.average(y, weights=weights)
    information = weights @ x**2
    slope = weights @ (x * y) / information
    scatter = weights @ (y - slope * x) ** 2 / max(x.size - 2, 1)
    return float(slope), math.sqrt(max(scatter, 1) / information)
