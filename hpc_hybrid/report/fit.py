"""Figures of the fit: the data against the model's predictions, and the residuals."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpc_hybrid.arrays import Array
from hpc_hybrid.report.style import BLUE, GREY, RED, legend, panels

_MOST_DOTS = 20_000


class Fit:
    """Observations (NaN where missing), their noise, and predictions as (draw, observation)."""

    def __init__(
        self, observed: Array, noise_sd: Array, predictions: Array, coordinates: Array | None
    ) -> None:
        self.observed, self.predictions = observed, predictions
        self.noise_sd = np.broadcast_to(noise_sd, observed.shape)
        self.mean = predictions.mean(axis=0)
        self.residuals = (observed - self.mean) / self.noise_sd
        # A curve needs a rising coordinate. Several sensors or a plane are shown by number.
        numbers = np.arange(observed.size)
        x = numbers if coordinates is None else coordinates
        self.is_curve = bool((np.diff(x) > 0).all() and (x != numbers).any())
        self.x = x if self.is_curve else numbers
        self._shown = slice(None, None, -(-observed.size // _MOST_DOTS))

    @property
    def rms(self) -> float:
        """The root mean square of the residuals, in noise sds; NaN if there are none."""
        found = self.residuals[np.isfinite(self.residuals)]
        return float(np.sqrt(np.mean(found**2))) if found.size else np.nan

    def warnings(self) -> list[str]:
        """Say so if the residuals are far larger than the noise allows."""
        count = np.isfinite(self.residuals).sum()
        if not count or self.rms < 1.2 + 3 / np.sqrt(count):
            return []
        return [
            f"The predictions miss the data by {self.rms:.3g} noise sds (RMS), where about 1 is "
            "expected. The noise may be understated, the prior too narrow or the model wrong."
        ]

    def prediction_figure(self) -> Figure:
        """The data, and the predictions with their 95% credible band."""
        figure, (axis,) = panels(height=3.8)
        shown = self._shown
        x, mean = self.x[shown], self.mean[shown]
        low, high = np.quantile(self.predictions[:, shown], [0.025, 0.975], axis=0)
        band = {"color": BLUE, "label": "95% credible", "rasterized": x.size > 2000}
        self._dots(axis, self.observed, color="black", label="data")
        if self.is_curve:
            axis.fill_between(x, low, high, alpha=0.3, lw=0, **band)
            axis.plot(x, mean, color=BLUE, label="mean prediction")
        else:
            axis.vlines(x, low, high, alpha=0.6, **band)
            axis.plot(x, mean, "_", color=BLUE, label="mean prediction", rasterized=x.size > 2000)
        axis.set_ylabel("observed value")
        legend(figure, [axis])
        return figure

    def residual_figure(self) -> Figure:
        """The residuals in noise sds, and their histogram beside the standard normal density."""
        figure, (left, right) = panels(2, sharey=True, width_ratios=[4, 1])
        self._dots(left, self.residuals, color=BLUE)
        for level in (-2, 0, 2):
            left.axhline(level, color=GREY, lw=0.8, ls=":" if level else "-")
        left.set_ylabel("(data − mean prediction) / noise sd")
        found = self.residuals[np.isfinite(self.residuals)]
        bins = int(np.clip(np.sqrt(found.size), 5, 60))
        right.hist(found, bins, density=True, orientation="horizontal", color=BLUE, alpha=0.5)
        levels = np.linspace(-3.5, 3.5, 100)
        right.plot(np.exp(-(levels**2) / 2) / np.sqrt(2 * np.pi), levels, color=RED)
        right.set_xlabel("density")
        return figure

    def _dots(self, axis: Any, values: Array, **style: Any) -> None:
        x, many = self.x[self._shown], self.x.size > 2000
        axis.plot(x, values[self._shown], ".", ms=1.5 if many else 4, rasterized=many, **style)
        axis.set_xlabel("observation's coordinate" if self.is_curve else "observation")
