"""The root's account of a run: totals, times and diagnostics, kept in a Progress."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.priors.prior import Prior
from hpc_hybrid.storage.records import Progress


class Ledger:
    """Every rank keeps one, so that all run the same code. Only the root's is saved."""

    def __init__(self, progress: Progress, began: float) -> None:
        self.progress = progress
        self._origin = began - progress.seconds.get("total", 0.0)
        self._earlier_predictions = progress.facts.get("prediction_evaluations", 0)

    @contextmanager
    def timing(self, work: str) -> Iterator[None]:
        """Book the time spent inside to `work`."""
        began, seconds = time.perf_counter(), self.progress.seconds
        yield
        seconds[work] = seconds.get(work, 0.0) + time.perf_counter() - began

    def close_books(self) -> None:
        """Bring the total time up to now."""
        self.progress.seconds["total"] = time.perf_counter() - self._origin

    def enter(self, tally: dict[str, Array], predictions: int, prior: Prior) -> None:
        """Enter the tally of all chains, and this launch's evaluations for stored predictions."""
        predictions += self._earlier_predictions
        proposed = int(tally["proposed"].sum())
        self.progress.facts.update(
            acceptance=int(tally["accepted"].sum()) / proposed if proposed else None,
            step_size=float(tally["step_size"].mean()),
            evaluations=int(tally["evaluations"].sum()) + predictions,
            prediction_evaluations=predictions,
            coarse_evaluations=int(tally["coarse_evaluations"].sum()),
            invalid_evaluations=int(tally["invalid"].sum()),
        )
        failed = np.flatnonzero(~np.isnan(tally["first_invalid"][:, 0]))
        if len(failed):
            self.progress.first_invalid = prior.field(tally["first_invalid"][failed[:1]])[0]


def opening_facts() -> dict[str, Any]:
    """The totals of a run that has not started."""
    counts = ("evaluations", "coarse_evaluations", "invalid_evaluations")
    return dict.fromkeys(counts, 0) | {
        "acceptance": None,
        "step_size": None,
        "sampler_details": {},
        "warnings": [],
    }
