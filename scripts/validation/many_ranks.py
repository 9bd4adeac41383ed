"""Check 256 chains on 32 oversubscribed ranks against one process and the exact posterior.

Arguments name the samplers (default: hybrid and informed). It needs about 8 GB of memory.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from runs import PROGRAM, mpiexec, same_draws, succeed

from hpc_hybrid import load
from hpc_hybrid.arrays import Array
from hpc_hybrid.problems.definition import define
from hpc_hybrid.problems.posterior import assemble

PROBLEM, RANKS, CHAINS, POINTS = "gaussian-weak", 32, 256, 21
LENGTHS = {"hybrid": (40_000, 20_000), "informed": (1_000, 1_000)}
# Of the 42 errors in a correct run, one is this large about once in a thousand runs or less.
MOST_ERRORS = 4.3


def exact_moments() -> tuple[Array, Array]:
    """The posterior mean and variance at the output points. The model is linear."""
    posterior = assemble(define(PROBLEM))
    modes = posterior.prior.modes
    z = np.vstack([np.zeros(modes), np.eye(modes)])
    predicted, field = posterior.predict(z), posterior.prior.field(z)
    field = field[:, np.linspace(0, field.shape[1] - 1, POINTS).round().astype(int)]
    gain, basis = (predicted[1:] - predicted[0]) / posterior.noise_sd, field[1:] - field[0]
    covariance = np.linalg.inv(np.eye(modes) + gain @ gain.T)
    centre = covariance @ gain @ ((posterior.observed - predicted[0]) / posterior.noise_sd)
    return field[0] + centre @ basis, np.einsum("ip,ij,jp->p", basis, covariance, basis)


def largest_error(values: Array, exact: Array) -> float:
    """In standard errors, from the spread of the chains' own means."""
    means = values.mean(axis=1)
    errors = means.std(axis=0, ddof=1) / np.sqrt(len(means))
    return float(np.max(np.abs(means.mean(axis=0) - exact) / errors))


def check(sampler: str, folder: Path) -> bool:
    """Print one line of the table."""
    warmup, steps = LENGTHS[sampler]
    run = f"run {PROBLEM} --sampler {sampler} --chains {CHAINS} --set output.points={POINTS} "
    run += f"--warmup {warmup} --steps {steps} --thin {steps // 200} --overwrite -o"
    succeed(*PROGRAM, *run.split(), "one.h5", folder=folder)
    began = time.monotonic()
    succeed(*mpiexec(RANKS), *PROGRAM, *run.split(), "many.h5", folder=folder, seconds=1800)
    seconds, result = time.monotonic() - began, load(folder / "many.h5")
    (mean, variance), draws = exact_moments(), result.draws()
    errors = largest_error(draws, mean), largest_error((draws - mean) ** 2, variance)
    same, summary = same_draws(folder / "one.h5", folder / "many.h5"), result.summary
    print(
        f"{sampler:9}{summary['ranks']:6}{seconds:9.0f}  {'identical' if same else 'DIFFERENT'}"
        f"{summary['rhat_max']:8.4f}{errors[0]:12.1f}{errors[1]:16.1f}",
        flush=True,
    )
    return same and summary["ranks"] == RANKS and max(errors) < MOST_ERRORS


if __name__ == "__main__":
    print("sampler   ranks  seconds  draws       R-hat  mean (s.e.)  variance (s.e.)", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not all([check(name, Path(scratch)) for name in sys.argv[1:] or LENGTHS]))  # noqa: C419
