"""Our own cost for each evaluation of a plain Python model, with 8 chains on one rank."""

import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np

import hpc_hybrid
from hpc_hybrid.arrays import Array

CHAINS, POINTS, STEPS = 8, 201, 40_000
STRIDE = 4


def sensors(u: Array) -> Array:
    """Next to no work, so that an error in its time cannot hide ours."""
    return u[::STRIDE]


def sensors_batched(rows: Array) -> Array:
    return rows[:, ::STRIDE]


def run(model: Callable[[Array], Array], sampler: str, steps: int) -> tuple[float, int]:
    """The CPU time of a whole run, output and diagnostics included, and its evaluations."""
    problem = hpc_hybrid.Problem(
        model=model,
        batched=model is sensors_batched,
        data=np.sin(np.linspace(0, 3, POINTS))[::STRIDE],
        noise=0.1,
        grid={"interval": [0, 1], "points": POINTS},
        prior={"kernel": "matern", "nu": 2.5, "sd": 1.0, "length": 1.0},
    )
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        result = hpc_hybrid.sample(
            problem,
            sampler=sampler,
            chains=CHAINS,
            steps=steps,
            output=Path(folder, "run.h5"),
            progress=False,
        )
        return time.process_time() - start, result.summary["evaluations"]


def own_time(function: Callable[[Array], Array]) -> float:
    u, start = np.zeros(POINTS), time.process_time()
    for _ in range(200_000):
        function(u)
    return (time.process_time() - start) / 200_000


def main() -> None:
    warnings.simplefilter("ignore")  # the short runs that compile have not converged
    print(f"{CHAINS} chains, {POINTS} grid points, {STEPS:,} steps; µs for each evaluation")
    print(f"{'sampler':10}{'model':10}{'whole run':>11}{'the model':>11}{'ours':>8}")
    models = {"plain": sensors, "batched": sensors_batched, "numba": numba.njit(sensors)}
    for sampler in "hybrid", "informed":
        for label, model in models.items():
            run(model, sampler, 100)  # compiles, or loads compiled code
            seconds, evaluations = run(model, sampler, STEPS)
            whole, own = (
                1e6 * seconds / evaluations,
                1e6 * own_time(model) if model is sensors else 0,
            )
            print(f"{sampler:10}{label:10}{whole:11.2f}{own:11.2f}{whole - own:8.2f}", flush=True)
    print("Ours is all the rest: set-up, proposals, prior, calls, checks, output and diagnostics.")
    print("The batched and Numba models' own time is left in it.")


if __name__ == "__main__":
    main()
