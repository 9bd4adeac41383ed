"""The peers' own environment, and running one measurement in a process of its own."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[2]
FOLDER = ROOT / ".venv-peers"

QUIET_AND_SERIAL = {
    **dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"),
    "MPLBACKEND": "Agg",
    "TQDM_DISABLE": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
}


def peers_python() -> str:
    """The interpreter that has the peers. They pin old libraries, so they stay out of .venv."""
    python, stamp = FOLDER / "bin" / "python", FOLDER / "installed"
    wanted = (HERE / "requirements.txt").read_text() + str(ROOT)
    if not (python.exists() and stamp.exists() and stamp.read_text() == wanted):
        print(f"Installing emcee, tinyDA and CUQIpy into {FOLDER}", file=sys.stderr, flush=True)
        install = ["install", "--quiet", "-r", HERE / "requirements.txt", "--editable", ROOT]
        for command in [sys.executable, "-m", "venv", FOLDER], [python, "-m", "pip", *install]:
            if subprocess.run(command, stdout=sys.stderr).returncode:
                sys.exit(f"The peers could not be installed. Remove {FOLDER} and try again.")
        stamp.write_text(wanted)
    return str(python)


def measure(python: str, **job: Any) -> Iterator[dict[str, Any]]:
    """Run peers/job.py on `job`, and give each of its results as it comes."""
    with subprocess.Popen(
        [python, "-m", "peers.job", json.dumps(job)],
        cwd=HERE.parent,
        env={**os.environ, **QUIET_AND_SERIAL},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        yield from map(json.loads, process.stdout or ())
    if process.returncode:
        raise RuntimeError(f"the measurement {job} failed")
