"""A run's results, read from its file as they are asked for."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.diagnostics.statistics import Statistics
from hpc_hybrid.errors import InputError
from hpc_hybrid.settings import suggest
from hpc_hybrid.storage.columns import PIECE_BYTES, point_slabs, point_statistics
from hpc_hybrid.storage.records import FIELD, SAMPLE_STATS
from hpc_hybrid.storage.snapshot import Snapshot, read_snapshot
from hpc_hybrid.storage.summary import summarise


class Result:
    """The draws of a run and what follows from them; of a live run, its last checkpoint.

    Values of the unknown are at the output points, whose coordinates are `axes`. On a rectangle
    they are flat, and `reshape(result.shape)` makes them a map.
    """

    def __init__(self, path: str | Path, snapshot: Snapshot | None = None) -> None:
        self.path = Path(path)
        self._snapshot = snapshot or read_snapshot(self.path)
        header, progress = self._snapshot.header, self._snapshot.progress
        self._field, self._count = self._snapshot.series[FIELD], progress.draws
        self.config, self.history = progress.config, progress.history
        self.axes, self.truth, self.prior_draws = header.axes, header.truth, header.prior_draws
        self.x, self.shape = self.axes[0], tuple(map(len, self.axes))
        self.observed, self.noise_sd = header.observed, header.noise_sd
        self.coordinates, self.predictions = header.coordinates, progress.predictions

    def __repr__(self) -> str:
        chains, _, points = self._field.shape
        problem = self._snapshot.header.problem
        return f"<Result of {problem}: {chains} chains, {self._count} draws, {points} points>"

    @functools.cached_property
    def statistics(self) -> Statistics:
        """Mean, sd, bulk and tail ESS and R-hat at each output point."""
        stored = self._snapshot.progress.statistics
        return stored or point_statistics(self._field, self._count, self._points, None)

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        """What `hpc-hybrid summary --json` prints."""
        return summarise(self._snapshot.header, self._snapshot.progress, self.statistics)

    @property
    def mean(self) -> Array:
        """The posterior mean."""
        return self.statistics.mean

    @property
    def sd(self) -> Array:
        """The posterior standard deviation."""
        return self.statistics.sd

    def quantile(self, q: float | Sequence[float]) -> Array:
        """Posterior quantiles: (point,) for one level, (level, point) for several."""
        if not self._count:
            return np.full((*np.shape(q), len(self._points)), np.nan)
        slabs = point_slabs(self._field, self._count, self._points, None)
        return np.concatenate([np.quantile(slab, q, axis=(1, 2)) for slab in slabs], axis=-1)

    def draws(self, points: Sequence[int] | Array | None = None, most: int | None = None) -> Array:
        """The unknown as (chain, draw, point), at the output points with these indices.

        With `most`, every k-th draw, for the least k that leaves no more than `most` a chain.
        """
        chosen = np.atleast_1d(np.array(self._points)[slice(None) if points is None else points])
        stride = 1 if most is None else max(1, -(-self._count // most))
        values = np.empty((self._field.shape[0], -(-self._count // stride), len(chosen)))
        piece = max(1, PIECE_BYTES // (8 * len(self._points) * stride))
        for chain, rows in enumerate(values):
            for start in range(0, len(rows), piece):
                last = min(start + piece, len(rows)) - 1
                stored = self._field[chain, start * stride : last * stride + 1]
                rows[start : last + 1] = stored[::stride, chosen]
        return values

    def sample_stats(self, name: str) -> Array:
        """`lp`, `misfit`, `acceptance_rate` or `step_size`, as (chain, draw)."""
        if name not in SAMPLE_STATS:
            raise InputError(f"Unknown sample statistic '{name}'. {suggest(name, SAMPLE_STATS)}")
        series = self._snapshot.series[f"sample_stats/{name}"]
        return np.array([series[chain, : self._count] for chain in range(series.shape[0])])

    def to_arviz(self) -> Any:
        """The posterior, sample statistics and observations as ArviZ InferenceData, in memory."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install 'arviz<1'") from None
        one_axis = len(self.axes) == 1
        return arviz.from_dict(
            posterior={"u": self.draws()},
            sample_stats={name: self.sample_stats(name) for name in SAMPLE_STATS},
            observed_data=None if self.observed is None else {"y": self.observed},
            coords={"x": self.x} if one_axis else {},
            dims={"u": ["x" if one_axis else "point"], "y": ["observation"]},
        )

    @property
    def _points(self) -> range:
        return range(self._field.shape[2])
