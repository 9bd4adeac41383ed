"""Starting real processes from the tests."""

import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SHARED_DATA = Path(os.environ.get("HPC_HYBRID_TEST_DATA", ROOT.parent / "shared" / "data"))
PROGRAM = [sys.executable, "-m", "hpc_hybrid"]

# Taken at import: starting MPI in the test process adds variables that would break mpiexec.
ENVIRONMENT = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def launcher(ranks):
    return ["mpiexec", "--oversubscribe", "--bind-to", "none", "-n", ranks] if ranks else []


def spawn(argv, cwd=None, env=None):
    return subprocess.Popen(
        [str(word) for word in argv],
        cwd=cwd,
        env={**ENVIRONMENT, **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, timeout=120):
    try:
        out, err = process.communicate(timeout=timeout)
    except BaseException:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def mpiexec(ranks, *argv, timeout=120, cwd=None, env=None):
    return finish(spawn([*launcher(ranks), *argv], cwd, env), timeout)


def cli(*args, ranks=None, **options):
    return mpiexec(ranks, *PROGRAM, *args, **options)
