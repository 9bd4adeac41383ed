"""supervise.py RANKS PROGRAM ARGS...: run under mpiexec so that a signal stops the run cleanly.

Given SIGTERM or Ctrl-C, Open MPI's mpiexec kills its ranks a second later and loses their exit
status. It does pass SIGUSR1 on and wait. So it runs outside the terminal's process group, and
gets SIGUSR1 in place of the other two.
"""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
from typing import Any

PR_SET_PDEATHSIG = 1
OWN_STATUSES = (0, 1, 2, 75)
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # The ranks' own message is the one to read, not mpiexec's page about their exit status.
    "OMPI_MCA_orte_execute_quiet": "1",
}


def detach() -> None:
    """Leave the terminal's process group, but die with this process even if it is killed."""
    os.setsid()
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def main(ranks: str, *command: str) -> int:
    """Returns the exit status of the ranks."""
    if shutil.which("mpiexec") is None:
        print("Error: there is no mpiexec. Use: srun .venv/bin/hpc-hybrid …", file=sys.stderr)
        return 2
    version = subprocess.run(["mpiexec", "--version"], capture_output=True, text=True).stdout
    # Binding would put two jobs on one machine on the same cores.
    open_mpi = "OpenRTE" in version or "Open MPI" in version
    options = ["--oversubscribe", "--bind-to", "none"] if open_mpi else []
    job = subprocess.Popen(
        ["mpiexec", *options, "-n", ranks, *command],
        env={**OPEN_MPI, **os.environ},
        stdin=subprocess.DEVNULL,
        preexec_fn=detach,
    )
    received: list[int] = []

    def relay(number: int, frame: Any) -> None:
        impatient = number == signal.SIGINT and number in received
        received.append(number)
        job.send_signal(signal.SIGTERM if impatient else signal.SIGUSR1)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, relay)
    status = job.wait()
    if status in OWN_STATUSES:
        return status
    cause = -status if status < 0 else status - 128
    if received and cause == signal.SIGUSR1:
        print("Stopped during start-up; nothing was changed. Run it again.", file=sys.stderr)
        return 75
    killed = cause in set(signal.Signals)
    what = f"was killed by {signal.Signals(cause).name}" if killed else f"exited with {status}"
    print(
        f"Error: a rank {what}, which ended the job. `resume` goes on from the last checkpoint.",
        file=sys.stderr,
    )
    return 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
