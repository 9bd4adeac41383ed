"""Signals, wall time and stopping rules, on real ranks."""

import os
import shlex
import signal
import time

import arviz
import numpy as np
import pytest

import hpc_hybrid
from hpc_hybrid.run.stopping import parse_duration
from tests.run.harness import (
    LAUNCH,
    assert_finishes_as_if_unbroken,
    assert_same_draws,
    has_draws,
    signal_rank,
    start,
    succeed,
    wait_for,
)
from tests.support import cli, finish, spawn

ENDLESS = "run", "problem.toml", "--steps", 10**7, "--thin", 20, "-o", "a b.h5"
OFTEN = "--set", "output.checkpoint_seconds=0.1"
SLOWED = {"SLOW_ON": "01", "DELAY": "0.0001"}


def assert_stopped(done, path):
    assert done.returncode == 75, done.stderr
    assert shlex.split(done.stderr.split("To continue:\n")[1].splitlines()[0])[-2:] == [
        "resume",
        path.name,
    ]
    summary = hpc_hybrid.load(path).summary
    assert not summary["complete"]
    draws = arviz.from_netcdf(path).posterior.u.values
    assert draws.shape[1] == summary["steps"] // summary["thin"]
    assert np.isfinite(draws).all() and draws.all()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_to_the_launcher_stops_cleanly(folder, number):
    job = spawn([LAUNCH, "-n", 2, *ENDLESS, *OFTEN], folder, SLOWED)
    wait_for(has_draws(folder / "a b.h5"), job)
    os.killpg(job.pid, number)  # to the whole foreground group, as a terminal sends Ctrl-C
    assert_stopped(finish(job), folder / "a b.h5")
    assert_finishes_as_if_unbroken(folder, folder / "a b.h5")


def test_a_signal_to_one_rank_in_warm_up_stops_all(folder):
    job = start(folder, *ENDLESS, "--warmup", 20_000, env=SLOWED)
    wait_for((folder / "a b.h5").exists, job)
    signal_rank(folder, 1, signal.SIGTERM)
    assert finish(job).returncode == 75
    stopped = hpc_hybrid.load(folder / "a b.h5").summary
    assert stopped["warmup_done"] < 20_000 and stopped["steps"] == 0
    assert arviz.from_netcdf(folder / "a b.h5").posterior.u.shape == (4, 0, 9)
    assert_finishes_as_if_unbroken(folder, folder / "a b.h5", ranks=3)


def test_a_slow_search_for_the_mode_can_be_stopped(folder):
    env = {"SLOW_ON": "01", "DELAY": "0.5"}
    done = cli(*ENDLESS, "--set", "stop.wall_time=1", ranks=2, cwd=folder, env=env)
    assert done.returncode == 75 and "search for the mode" in done.stderr, done.stderr
    assert_finishes_as_if_unbroken(folder, folder / "a b.h5")


def test_a_far_slower_rank_is_waited_for_and_wall_time_holds(folder):
    env = {"SLOW_ON": "1", "SLOW_AFTER": "0", "DELAY": "0.005"}
    run = *ENDLESS, "--warmup", 10, "--thin", 1, "--steps", 10**5
    done = cli(*run, "--set", "stop.wall_time=00:00:04", ranks=2, cwd=folder, env=env, timeout=60)
    assert done.returncode == 75 and "wall time" in done.stderr, done.stderr
    assert_finishes_as_if_unbroken(folder, folder / "a b.h5")


def test_under_slurm_a_run_stops_before_its_job_ends(folder):
    env = {"SLURM_JOB_ID": "999999999", "SLURM_JOB_END_TIME": str(int(time.time()) + 6), **SLOWED}
    (folder / "squeue").write_text("#!/bin/sh\nexit 1\n")  # never ask a real scheduler
    (folder / "squeue").chmod(0o755)
    done = cli(*ENDLESS, cwd=folder, env={**env, "PATH": f"{folder}:{os.environ['PATH']}"})
    assert done.returncode == 75 and "before the SLURM job ends" in done.stderr, done.stderr


def test_a_rule_ends_the_run_and_a_tighter_one_is_honoured(tmp_path):
    run = "run", "ode", "--warmup", 4000, "--thin", 20, "--set", "stop.rhat=1.02"
    path = tmp_path / "a.h5"
    succeed(*run, "--set", "stop.ess=500", "-o", path, ranks=2)
    loose = hpc_hybrid.load(path).summary
    assert loose["complete"] and loose["ending"] == "rule"
    assert 500 <= loose["ess_min"] < 20_000 and loose["rhat_max"] <= 1.02
    assert "already complete" in succeed("resume", path).stderr

    # More than the first working file can hold, and more than the monitor can show.
    succeed("resume", path, "--set", "stop.ess=20000", ranks=3)
    tight = hpc_hybrid.load(path).summary
    assert 20_000 <= tight["ess_min"] < 40_000 and tight["draws"] > 2000
    succeed(*run, "--set", "stop.ess=20000", "-o", tmp_path / "b.h5")
    assert_same_draws(path, tmp_path / "b.h5")


def test_a_rule_that_the_steps_do_not_meet_is_said_and_a_new_one_extends_them(tmp_path):
    path, rule = tmp_path / "a.h5", ("--set", "stop.ess=3000")
    done = succeed("run", "ode", "--warmup", 4000, "--steps", 2000, "--thin", 20, *rule, "-o", path)
    assert "before it met its stopping rule" in done.stdout and "not converged" in done.stdout
    succeed("resume", path, *rule)
    assert hpc_hybrid.load(path).summary["ess_min"] >= 3000


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("1.5h", 5400), ("10:30", 630), ("02:00:00", 7200), ("1-12:00:00", 129_600)],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds
