"""Steps per core-second on `ode`: our hybrid beside the peers' pCN, and two ranks against one."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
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
        run = ["mpiexec", "-n", str(ranks), *PROGRAM, "run", "ode", "-o", file, *lengths]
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


def two_ranks(chains: int, steps: int) -> None:
    one, two = our_run(1, chains, steps), our_run(2, chains, steps)
    print(f"\n{chains} chains in all{'1 rank, s':>19}{'2 ranks, s':>12}{'speed-up':>10}")
    for label, key in ("sampling", "sampling_seconds"), ("whole run", "total_seconds"):
        print(
            f"  {label:21}{one[key]:12.2f}{two[key]:12.2f}{one[key] / two[key]:9.2f}×", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2_000_000, help="of each of our chains")
    parser.add_argument("--seconds", type=float, default=5, help="of CPU time for each peer")
    arguments = parser.parse_args()
    our_run(1, 8, 1000)  # compiles, if that is still to do
    beside_peers(arguments.steps, arguments.seconds)
    # Eight chains fill only half of each of two ranks' vectors; sixteen fill them.
    for chains in 16, 8:
        two_ranks(chains, arguments.steps)


if __name__ == "__main__":
    main()
