"""Diagnostics during a run, at a cost that does not grow with its length.

Each rank keeps an evenly thinned trace of its chains at a few output points, and the root gathers
these. Thinning caps the ESS that they can show, so it is a lower bound for those points.
"""

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.diagnostics.statistics import Statistics

POINTS = 8
FIRST_ROUND = 32
HISTORY = ("step", "acceptance", "step_size", "rhat_max", "ess_bulk_min", "ess_tail_min")


def next_round(draws: int) -> int:
    """The number of draws at the first round of diagnostics after `draws`.

    Rounds go by draws and not by the clock, so a stopping rule ends a run at the same draw on
    every machine and across every resume.
    """
    due = FIRST_ROUND
    while due <= draws:
        due += due // 4
    return due


def trace_length(chains: int) -> int:
    """The most draws of one chain that are kept: fewer when there are many chains to gather."""
    return min(max(16_384 // chains, 64), 1024)


class Monitor:
    """`trace` is (chains, length, POINTS): every draw whose number is a multiple of the stride."""

    def __init__(self, chains: int, total_chains: int, points: int) -> None:
        self._points = np.unique(np.linspace(0, points - 1, POINTS).round().astype(int))
        self._length = trace_length(total_chains)
        self.trace = np.zeros((chains, self._length, len(self._points)))

    def add(self, field: Array, before: int) -> None:
        """Take (chains, draws, points) that follow `before` earlier draws."""
        old, new = self._stride(before), self._stride(before + field.shape[1])
        kept = before // new
        if new > old:
            self.trace[:, :kept] = self.trace[:, new // old - 1 :: new // old][:, :kept].copy()
            self.trace[:, kept:] = 0.0
        fresh = field[:, (kept + 1) * new - before - 1 :: new]
        self.trace[:, kept : kept + fresh.shape[1]] = fresh[:, :, self._points]

    def filled(self, draws: int) -> Array:
        """The part of `trace` that `draws` draws have filled."""
        return self.trace[:, : draws // self._stride(draws)]

    def _stride(self, draws: int) -> int:
        stride = 1
        while draws // stride > self._length:
            stride *= 2
        return stride


def worst(statistics: Statistics) -> dict[str, float]:
    """The largest R-hat and the smallest bulk and tail ESS; NaN if the draws are too few."""
    varies = statistics.varies
    return {
        "rhat_max": float(statistics.rhat[varies].max()),
        "ess_bulk_min": float(statistics.ess_bulk[varies].min()),
        "ess_tail_min": float(statistics.ess_tail[varies].min()),
    }


def with_round(history: dict[str, Array], row: dict[str, float]) -> dict[str, Array]:
    """`history` with one more round, which replaces any other of the same step."""
    earlier = history["step"] < row["step"] if history else None
    return {
        name: np.append(history[name][earlier] if history else [], row[name]) for name in HISTORY
    }
