"""Steps per core-second on `ode`: our hybrid beside the peers' pCN, and two ranks against one."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

from peers.environment import QUIET_AND_SERIAL, measure, peers_python

PROGRAM = [sys.executable, "-m", "hpc_hybrid"]


def our_run(ranks: int, chains: int, steps: int) -> dict[str, Any]:
    """The summary of a run of the built-in as it is, but for its length."""
    environment = {**os.environ, **QUIET_AND_SERIAL}
    if os.geteuid() == 0:
        environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "run.h5")
        lengths = f"--chains {chains} --warmup {steps // 5} --steps {steps}".split()
        launcher = ["mpiexec", "--bind-to", "none", "-n", str(ranks)]
        run = [*launcher, *PROGRAM, "run", "ode", "-o", file, *lengths]
        for command in run, [*PROGRAM, "summary", file, "--json"]:
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            if done.returncode:
                sys.exit(done.stderr)
    summary = json.loads(done.stdout)
    return summary | {"all_steps": chains * (summary["warmup"] + summary["steps"])}


def beside_peers(steps: int, seconds: float) -> None:
    python, ours = peers_python(), our_run(1, 8, steps)
    rate = ours["all_steps"] / ours["sampling_seconds"]
    whole = ours["all_steps"] / ours["total_seconds"]
    print(f"ode, {ours['modes']} modes, one core. A step is one proposal of one chain.")
    print(f"{'':34}{'steps/s':>12}{'µs a step':>11}{'model share':>13}{'ours is':>9}{'or':>9}")
    print(f"{'hpc-hybrid hybrid, 8 chains':34}{rate:12,.0f}{1e6 / rate:11.2f}")
    print(f"{'  with set-up, output, diagnostics':34}{whole:12,.0f}{1e6 / whole:11.2f}", flush=True)
    for package in "tinyDA", "CUQIpy":
        job = {"package": package, "samplers": ["pcn"], "problem": "ode", "data": None}
        (peer,) = measure(python, **job, seconds=seconds)
        theirs = peer["draws"] / peer["seconds"]
        print(
            f"{package + ' pCN':34}{theirs:12,.0f}{1e6 / theirs:11.2f}{peer['model_share']:13.1%}"
            f"{rate / theirs:8.0f}×{whole / theirs:8.0f}×",
            flush=True,
        )
    print("A peer's call of the model computes eight lanes and uses one; its share includes that.")
    print("The second ratio counts our whole run against the peer's steps alone.")


def two_ranks(chains: int, steps: int, repeats: int) -> None:
    """The control is two unconnected processes with half the chains each: the machine's limit."""
    ratios: dict[str, list[float]] = {"sampling": [], "whole run": [], "control, sampling": []}
    for _ in range(repeats):
        one, two = our_run(1, chains, steps), our_run(2, chains, steps)
        with ThreadPoolExecutor(2) as pool:
            halves = pool.map(lambda _: our_run(1, chains // 2, steps), range(2))
            apart = max(half["sampling_seconds"] for half in halves)
        ratios["sampling"].append(one["sampling_seconds"] / two["sampling_seconds"])
        ratios["whole run"].append(one["total_seconds"] / two["total_seconds"])
        ratios["control, sampling"].append(one["sampling_seconds"] / apart)
    print(f"\nSpeed-up on two ranks, {chains} chains in all: median and range of {repeats} pairs")
    for label, found in ratios.items():
        print(f"  {label:19}{median(found):.2f} ({min(found):.2f} to {max(found):.2f})", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2_000_000, help="of each of our chains")
    parser.add_argument("--seconds", type=float, default=5, help="of CPU time for each peer")
    parser.add_argument("--repeats", type=int, default=3, help="of the pairs of one and two ranks")
    arguments = parser.parse_args()
    our_run(1, 8, 1000)  # compiles, if that is still to do
    beside_peers(arguments.steps, arguments.seconds)
    # Eight chains fill only half of each of two ranks' vectors; sixteen fill them.
    for chains in 16, 8:
        two_ranks(chains, arguments.steps, arguments.repeats)


if __name__ == "__main__":
    main()
