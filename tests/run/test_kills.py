"""A few of the kills of scripts/validation/kills.py, which does 200."""

import sys

import pytest

from tests.support import ROOT, finish, spawn


# The first kills are aimed at a checkpoint, the final write and the first files.
@pytest.mark.parametrize(("sampler", "kills", "seed"), [("hybrid", 3, 0), ("informed", 1, 1)])
def test_a_killed_run_continues_to_the_same_draws(sampler, kills, seed, tmp_path):
    script = ROOT / "scripts" / "validation" / "kills.py"
    words = [sys.executable, script, kills, "--sampler", sampler, "--seed", seed]
    done = finish(spawn(words, env={"TMPDIR": str(tmp_path)}), timeout=280)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"identical: {kills}\n" in done.stdout
