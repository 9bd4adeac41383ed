"""`informed` on the Aristoff-Bangerth benchmark, beside the published means and their baseline.

The folder must hold the published observations as observed.txt, and the published means as
posterior_means.csv with the columns k, mean and two_sigma. The baseline is the benchmark's own
random walk in ln θ with step 0.0725. Both take the same number of steps, on two ranks. Exits with 1
if a well-determined mean is off by more than four standard errors, if an R-hat is above 1.01, or if
the smallest ESS per evaluation is under ten times the baseline's.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hpc_hybrid
from hpc_hybrid.api import Result

CHAINS, RANKS, DRAWS = 16, 2, 20_000
BASELINE_STEP = 0.0725 / 2  # ln θ = 4 + 2z
WELL_DETERMINED = 1e-3  # the published relative error


def run(data: Path, output: Path, sampler: str, steps: int, seed: int, *extra: str) -> Result:
    """A run of `steps` steps in all, a fifth of them warm-up."""
    kept = steps - steps // 5
    launcher = ["mpiexec", "--oversubscribe", "-n", RANKS, sys.executable, "-m", "hpc_hybrid"]
    options = ["--data", data, "-o", output, "--sampler", sampler, "--seed", seed, *extra]
    lengths = ["--warmup", steps // 5, "--steps", kept, "--thin", max(kept // DRAWS, 1)]
    command = [*launcher, "run", "poisson", "--chains", CHAINS, *options, *lengths]
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    start = time.monotonic()
    done = subprocess.run(
        list(map(str, command)), env=os.environ | as_root, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    print(f"{output.stem}: {CHAINS} chains of {steps:,} steps in {time.monotonic() - start:.0f} s")
    return hpc_hybrid.load(output)


def compare_means(result: Result, published: Path) -> bool:
    """Print every mean. Our standard error comes from the spread between the chains' means."""
    table = {
        int(k): (mean, error / 2)
        for k, mean, error in np.loadtxt(published, delimiter=",", skiprows=1)
    }
    chain_means, statistics = result.draws().mean(axis=1), result.statistics
    means, errors = chain_means.mean(axis=0), chain_means.std(axis=0, ddof=1) / np.sqrt(CHAINS)
    print(
        f"\n{'k':>3}{'mean':>12}{'error':>10}{'published':>12}{'off by':>8}{'ESS':>8}{'R-hat':>8}"
    )
    scores: dict[bool, list[float]] = {True: [], False: []}
    for k, (mean, error) in enumerate(zip(means, errors, strict=True)):
        theirs, their_error = table.get(k, (np.nan, np.nan))
        score = (mean - theirs) / np.hypot(error, their_error)
        well = bool(2 * their_error < WELL_DETERMINED * theirs)
        if k in table:
            scores[well].append(abs(score))
        print(
            f"{k:3d}{mean:12.5g}{error:10.2g}{theirs:12.5g}{score:8.1f}"
            f"{statistics.ess_bulk[k]:8.0f}{statistics.rhat[k]:8.4f}{' *' if well else ''}"
        )
    for well, label in {True: "well-determined means (*)", False: "other means"}.items():
        within = sum(score <= 4 for score in scores[well])
        print(
            f"{within} of {len(scores[well])} {label} are within four standard errors; "
            f"the worst is off by {max(scores[well]):.1f}."
        )
    return max(scores[True]) <= 4


def efficiency(label: str, result: Result) -> float:
    """The smallest ESS per evaluation, warm-up included; NaN unless the chains agree."""
    summary = result.summary
    rate = summary["ess_min"] / summary["evaluations"]
    print(
        f"{label:10}{summary['evaluations']:14,}{summary['ess_min']:12.0f}{rate:16.3g}"
        f"{summary['rhat_max']:10.4f}"
    )
    return float(rate) if summary["rhat_max"] <= 1.01 else np.nan


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=4_000_000, help="of each chain, in all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    data, steps, seed = options.folder / "observed.txt", options.steps, options.seed
    walk = "--set", f"sampler.step_size={BASELINE_STEP}"
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        ours = run(data, Path(scratch, "informed.h5"), "informed", steps, seed)
        baseline = run(data, Path(scratch, "baseline.h5"), "rwm", steps, seed, *walk)
        matched = compare_means(ours, options.folder / "posterior_means.csv")
        print(f"\n{'':10}{'evaluations':>14}{'least ESS':>12}{'per evaluation':>16}{'R-hat':>10}")
        ratio = efficiency("informed", ours) / efficiency("baseline", baseline)
    if np.isnan(ratio):
        sys.exit("An R-hat is above 1.01, so the ESS does not count. Give more --steps.")
    print(f"informed gets {ratio:.1f} times the baseline's least ESS per evaluation.")
    return 0 if matched and ratio >= 10 else 1


if __name__ == "__main__":
    sys.exit(main())
