"""What a run costs beside its steps: time on files and diagnostics, memory, and start-up.

These are wall times, so run it on a quiet machine. It reads Linux's count of peak memory.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROGRAM = [sys.executable, "-m", "hpc_hybrid"]
AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
OVERHEADS = "checkpoints", "diagnostics", "output"
TINY = "ode --chains 2 --warmup 100 --steps 100"


def run(path: Path, ranks: int, words: str) -> tuple[float, float]:
    """The seconds of a run, and the peak megabytes of its largest process."""
    launcher = ["mpiexec", "--oversubscribe", "--bind-to", "none", "-n", str(ranks)]
    command = [*launcher * (ranks > 1), *PROGRAM, "run", *words.split(), "--overwrite", "-o", path]
    with tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        process = subprocess.Popen(command, env=os.environ | AS_ROOT, stdout=log, stderr=log)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            log.seek(0)
            sys.exit(log.read())
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6


def main(path: Path) -> None:
    """Print the figures."""
    for words in (TINY, "robin --warmup 100 --steps 100"):
        run(path, 1, words)  # fills the cache of compiled code

    for ranks in (1, 2):
        seconds = statistics.median(run(path, ranks, TINY)[0] for _ in range(5))
        print(f"tiny run on {ranks} rank(s), median of 5: {seconds:.2f} s", flush=True)

    run(path, 2, "robin")
    spent = json.loads(subprocess.check_output([*PROGRAM, "summary", path, "--json"]))["seconds"]
    spent["all three"] = sum(spent[name] for name in OVERHEADS)
    print(f"default robin on 2 ranks: {spent['total']:.1f} s, {path.stat().st_size / 1e6:.0f} MB")
    for name in (*OVERHEADS, "all three"):
        print(f"  {name:12}{spent[name]:6.2f} s {spent[name] / spent['total']:6.1%}", flush=True)

    # The thinning is fixed, so that ten times the steps are ten times the draws.
    for steps in (50_000, 500_000):
        peak = run(path, 2, f"robin --warmup 10000 --steps {steps} --thin 50")[1]
        size = path.stat().st_size / 1e6
        print(f"{steps:7,} steps, a file of {size:3.0f} MB: largest rank {peak:.0f} MB", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder, "run.h5"))
