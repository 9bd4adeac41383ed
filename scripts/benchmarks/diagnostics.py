"""Time `diagnose` beside ArviZ, for chains of several correlation lengths."""

import time
import warnings

import numpy as np
from scipy import signal

from hpc_hybrid.diagnostics.convergence import diagnose

POINTS, CHAINS, DRAWS = 50, 8, 8000


def main() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

    print(f"{CHAINS} chains of {DRAWS} draws; R-hat, bulk and tail ESS")
    print("draws per effective draw   ms a point   ArviZ, ms   largest relative difference")
    for correlation_time in (1, 4, 40, 1000):
        phi = (correlation_time - 1) / (correlation_time + 1)
        noise = np.random.default_rng(0).standard_normal((POINTS, CHAINS, DRAWS))
        draws = signal.lfilter([1], [1, -phi], noise)
        diagnose(draws[:1])
        start = time.process_time()
        found = diagnose(draws)
        middle = time.process_time()
        theirs = [[arviz.rhat(x), arviz.ess(x), arviz.ess(x, method="tail")] for x in draws[:10]]
        end = time.process_time()
        ours = np.array([found.rhat, found.ess_bulk, found.ess_tail]).T[:10]
        print(
            f"{correlation_time:24d} {(middle - start) / POINTS * 1e3:12.2f}"
            f" {(end - middle) / 10 * 1e3:11.1f} {abs(ours / theirs - 1).max():29.1e}"
        )


if __name__ == "__main__":
    main()
