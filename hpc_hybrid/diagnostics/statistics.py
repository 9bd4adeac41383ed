"""Summaries of the draws at each output point."""

from dataclasses import dataclass

from hpc_hybrid.arrays import Array


@dataclass(frozen=True)
class Statistics:
    """One number for each point; NaN where the draws are too few to give it."""

    mean: Array
    sd: Array
    ess_bulk: Array
    ess_tail: Array
    rhat: Array
