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

    @property
    def varies(self) -> Array | slice:
        """Selects the points to judge by: one that the prior fixes has no R-hat."""
        moving = self.sd > 1e-14 * abs(self.mean)
        return moving if moving.any() else slice(None)
