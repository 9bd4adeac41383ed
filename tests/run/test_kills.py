"""A few of the kills of scripts/validation/kills.py, which does 200."""

import sys

from tests.support import ROOT, finish, spawn


def test_killed_runs_continue_to_the_same_draws(tmp_path):
    # The first three are aimed at a checkpoint, the final write and the first files.
    words = [sys.executable, ROOT / "scripts" / "validation" / "kills.py", 3, "--seed", 0]
    # MPI-IO then makes the lock files that it makes across hosts, which must be cleared up too.
    env = {"TMPDIR": str(tmp_path), "OMPI_MCA_sharedfp": "lockedfile"}
    done = finish(spawn(words, env=env), timeout=280)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "identical: 3\n" in done.stdout
