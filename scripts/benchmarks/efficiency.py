"""Effective samples per core-second and per model evaluation, beside emcee, tinyDA and CUQIpy."""

import argparse
import json
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from peers.environment import ROOT, measure, peers_python

Row = dict[str, Any]

GOAL = 100_000
RHAT_LIMIT = 1.01
OURS = "hpc-hybrid"
SECONDS = {"ode": 12, "robin": 12, "slab": 12, "poisson": 45}

# What `--search` found best. The written-here samplers are ours inside emcee's loop.
WINNERS = {
    "ode": {
        "emcee": ["gaussian-256", "written-here-1"],
        "tinyDA": ["independence"],
        "CUQIpy": ["laplace-pcn", "nuts-laplace"],
    },
    "robin": {
        "emcee": ["gaussian-256", "written-here-1"],
        "tinyDA": ["independence"],
        "CUQIpy": ["laplace-pcn"],
    },
    "slab": {
        "emcee": ["gaussian-32", "written-here-1"],
        "tinyDA": ["independence"],
        "CUQIpy": ["closed-form"],
    },
    # None converges here in a short run. These mixed fastest.
    "poisson": {"emcee": ["de-64"], "tinyDA": ["dream"], "CUQIpy": ["nuts-differences"]},
}

HEADER = (
    f"{'':38}{'':>6}{'':>9}{'':>7}{'ESS per core-second':>22}{'ESS per evaluation':>20}"
    f"{'model':>7}{'mean':>6}\n"
    f"{'':38}{'modes':>6}{'ESS':>9}{'R-hat':>7}{'warm-up in':>11}{'apart':>11}"
    f"{'warm-up in':>11}{'apart':>9}{'share':>7}{'off':>6}"
)


def converged(row: Row) -> bool:
    return row["rhat"] <= RHAT_LIMIT


def rate(row: Row, cost: str, warmup: bool = True) -> float:
    """ESS for each unit of `cost` on the way to GOAL, at the rate that was measured."""
    total = row[cost] * GOAL / row["ess"] + warmup * row[f"warmup_{cost}"]
    return GOAL / total if total else math.inf


def name(row: Row) -> str:
    return f"{row['package']} {row['sampler']}"


def line(row: Row, reference: Row) -> str:
    """`mean off` is the largest distance from the reference's mean, in its sds: a check."""
    start = f"{name(row):38}{row['modes']:6}{row['ess']:9,.0f}{row['rhat']:7.3f}"
    if not converged(row):
        return f"{start}   not converged in {row['warmup_seconds'] + row['seconds']:.0f} s"
    off = np.max(np.abs(np.subtract(row["mean"], reference["mean"])) / reference["sd"])
    share = f"{row['model_share']:.0%}" if "model_share" in row else ""
    text = (
        f"{start}{rate(row, 'seconds'):11,.0f}{rate(row, 'seconds', False):11,.0f}"
        f"{rate(row, 'evaluations'):11.3g}{rate(row, 'evaluations', False):9.3g}"
        f"{share:>7}{off:6.2f}"
    )
    if "whole_seconds" in row:
        text += f"\n{'  with set-up, output and diagnostics':60}{whole_rate(row):11,.0f}"
        # The summary's seconds are by the wall clock, and all the others are CPU time.
        if (waited := row["wall_seconds"]["total"] / row["whole_seconds"]) > 1.25:
            text += f"  (busy machine: {waited:.1f} s of wall time a CPU second)"
    return text


def whole_rate(row: Row) -> float:
    """A peer has no output or diagnostics to add."""
    return row["ess"] / row["whole_seconds"] if "whole_seconds" in row else rate(row, "seconds")


def verdicts(rows: list[Row]) -> list[str]:
    """Our informed sampler against each package's best, with warm-up counted."""
    ours = [row for row in rows if name(row) == f"{OURS} informed" and converged(row)]
    groups: dict[tuple[str, bool], list[Row]] = {}
    for row in rows:
        if converged(row) and row not in ours:
            groups.setdefault((row["package"], "written-here" in row["sampler"]), []).append(row)
    best = [max(group, key=lambda row: rate(row, "seconds")) for group in groups.values()]
    if not ours:
        return ["informed has not converged.", *(f"{name(row)} wins." for row in best)]
    lines = []
    for row in best:
        ratio = rate(ours[0], "seconds") / rate(row, "seconds")
        whole = whole_rate(ours[0]) / whole_rate(row)
        wins = ": it wins" if ratio < 1 else ": it wins against our whole run" * (whole < 1)
        lines.append(f"informed is {ratio:.3g}× {name(row)} ({whole:.3g}× by our whole run){wins}.")
    return lines


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(SECONDS))
    parser.add_argument("--search", action="store_true", help="try all the samplers of each peer")
    parser.add_argument("--seconds", type=float, help="the most sampling time for each sampler")
    parser.add_argument("--jobs", type=int, default=2, help="measurements at a time (default 2)")
    for problem in "slab", "poisson":
        parser.add_argument(f"--{problem}-data", type=Path, help="without it they are synthetic")
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "results" / "efficiency.jsonl")
    arguments = parser.parse_args()
    for problem in set(arguments.problems) - set(SECONDS):
        parser.error(f"there is no problem '{problem}'. The choices are: {', '.join(SECONDS)}")
    for file in arguments.slab_data, arguments.poisson_data:
        if file and not file.is_file():
            parser.error(f"there is no file {file}")
    return arguments


def main() -> None:
    arguments, python = parse(), peers_python()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    data = {"slab": arguments.slab_data, "poisson": arguments.poisson_data}
    failures = []

    def run(problem: str, package: str, samplers: list[str] | None) -> list[Row]:
        rows, file = [], data.get(problem)
        try:
            for row in measure(
                sys.executable if package == OURS else python,
                package=package,
                samplers=samplers,
                problem=problem,
                data=file and str(file.resolve()),
                seconds=arguments.seconds or SECONDS[problem],
                goal=GOAL,
            ):
                record.write(json.dumps(row) + "\n")
                rows.append(row)
        except RuntimeError as error:
            failures.append(str(error))
        return rows

    with (
        arguments.output.open("w", buffering=1) as record,
        ThreadPoolExecutor(arguments.jobs) as pool,
    ):
        started = {}
        for problem in arguments.problems or SECONDS:
            jobs = [(OURS, ["informed"]), (OURS, ["hybrid"])]
            jobs += [
                (peer, None if arguments.search else best)
                for peer, best in WINNERS[problem].items()
            ]
            started[problem] = [pool.submit(run, problem, *job) for job in jobs]
        for problem, futures in started.items():
            print(f"\n{problem}, on {data.get(problem) or 'synthetic data'}\n{HEADER}", flush=True)
            rows: list[Row] = []
            for future in futures:
                for row in future.result():
                    rows.append(row)
                    print(line(row, next(filter(converged, rows), row)), flush=True)
            print("\n".join(verdicts(rows)), flush=True)
    print(f"\nEvery figure is in {arguments.output}.")
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
