"""Failing ranks, disks and locks. Each ends the job with one message, and loses no checkpoint."""

import json
import os
import resource
import signal
import subprocess
import threading

import h5py
import numpy as np
import pytest

import hpc_hybrid
from hpc_hybrid.errors import InputError, RunError
from hpc_hybrid.storage import lock
from tests.run.harness import (
    LAUNCH,
    assert_finishes_as_if_unbroken,
    assert_one_error,
    has_draws,
    signal_rank,
    start,
    succeed,
    summary,
    wait_for,
)
from tests.support import ENVIRONMENT, PROGRAM, cli, finish, launcher, mpiexec, spawn

ENDLESS = "run", "problem.toml", "--steps", 10**7, "--thin", 20, "-o", "a.h5"
ENDLESS += "--set", "output.checkpoint_seconds=0"
SLOWED = {"SLOW_ON": "01", "DELAY": "0.0001"}


@pytest.mark.parametrize("failing", ["1", "01"])
def test_an_exception_ends_all_ranks_with_one_message(folder, failing):
    done = cli(*ENDLESS, ranks=2, cwd=folder, env={"RAISE_ON": failing}, timeout=60)
    assert_one_error(done, 1, "the mesh is tangled", "chain", "last checkpoint is intact")
    assert done.stderr.count('model.py", line') == 1
    assert failing != "1" or "rank 1" in done.stderr
    assert_finishes_as_if_unbroken(folder, folder / "a.h5")


def test_a_killed_rank_ends_the_job(folder):
    job = spawn([LAUNCH, "-n", 2, *ENDLESS], folder, SLOWED)
    wait_for(has_draws(folder / "a.h5"), job)
    signal_rank(folder, 1, signal.SIGKILL)
    assert_one_error(finish(job, timeout=60), 1, "SIGKILL")
    assert_finishes_as_if_unbroken(folder, folder / "a.h5", ranks=3)


def test_readers_and_a_second_writer_do_not_harm_a_live_run(folder):
    # With HDF5's own locks forced on, a reader that relied on them would be refused.
    job = start(folder, *ENDLESS, env={**SLOWED, "HDF5_USE_FILE_LOCKING": "TRUE"})
    path = folder / "a.h5"
    wait_for(has_draws(path), job)
    early = hpc_hybrid.load(path)
    with h5py.File(path):
        live = summary(path)
    assert not live["complete"] and live["steps"] >= early.summary["steps"] > 0
    for second in (["resume", "a.h5"], [*ENDLESS, "--overwrite"]):
        assert_one_error(cli(*second, cwd=folder), 2, "Another run is writing")
    job.send_signal(signal.SIGUSR1)
    assert finish(job).returncode == 75
    seen = early.draws()
    np.testing.assert_array_equal(seen, hpc_hybrid.load(path).draws()[:, : seen.shape[1]])


def test_a_file_system_without_locks(folder):
    (folder / "nolock.c").write_text(
        "#include <errno.h>\nint flock(int fd, int how) { errno = ENOLCK; return -1; }\n"
    )
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", "nolock.so", "nolock.c"], cwd=folder, check=True
    )
    env = {"LD_PRELOAD": str(folder / "nolock.so")}
    plain = mpiexec(None, PROGRAM[0], "-c", "import h5py; h5py.File('x', 'w')", cwd=folder, env=env)
    assert "lock" in plain.stderr
    succeed("run", "problem.toml", "--steps", 100, "-o", "a.h5", ranks=2, cwd=folder, env=env)
    succeed("resume", "a.h5", "--steps", 200, cwd=folder, env=env)
    assert hpc_hybrid.load(folder / "a.h5").summary["steps"] == 200


def test_a_lock_from_another_host_holds_only_while_it_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 1.0)
    file = tmp_path / "a.h5.live" / "lock"
    file.parent.mkdir()
    file.write_text(json.dumps({"host": "node7", "pid": 1, "system": "other", "born": "1"}))
    dead = threading.Event()

    def beat():
        while not dead.wait(0.05):
            os.utime(file)

    owner = threading.Thread(target=beat)
    owner.start()
    try:
        with pytest.raises(InputError, match="node7"):
            lock.Lock(tmp_path / "a.h5")
    finally:
        dead.set()
        owner.join()
    held = lock.Lock(tmp_path / "a.h5")
    held.verify()
    file.write_text("someone else's")
    with pytest.raises(RunError, match="taken over"):
        held.verify()
    held.release()
    assert file.exists()


def test_a_disk_that_fills_during_a_run(folder):
    job = start(folder, *ENDLESS, env=SLOWED)
    wait_for(has_draws(folder / "a.h5"), job)
    # The next checkpoint goes to a device that is always full.
    staged = folder / "a.h5.live" / "checkpoint.new"

    def fill():
        try:
            staged.symlink_to("/dev/full")
        except FileExistsError:
            return False
        return True

    wait_for(fill, job)
    assert_one_error(finish(job, timeout=60), 1, "No space left", "last checkpoint is intact")
    assert_finishes_as_if_unbroken(folder, folder / "a.h5")


def test_a_quota_that_the_working_file_exceeds_leaves_the_result_whole(folder):
    succeed("run", "problem.toml", "--steps", 100, "-o", "a.h5", cwd=folder)
    before = (folder / "a.h5").read_bytes()
    done = subprocess.run(
        [*map(str, launcher(2)), *PROGRAM, "resume", "a.h5", "--steps", "2000000"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300 << 20, 300 << 20)),
        **{"cwd": folder, "env": ENVIRONMENT, "capture_output": True, "text": True, "timeout": 60},
    )
    assert_one_error(done, 1, "Cannot write a.h5", "too large")
    assert (folder / "a.h5").read_bytes() == before


def test_an_unwritable_folder_is_refused(folder):
    done = cli("run", "problem.toml", "-o", "/proc/a.h5", ranks=2, cwd=folder)
    assert_one_error(done, 2, "Cannot write in /proc")


def test_nan_is_rejected_counted_saved_and_warned_of(folder):
    run = "run", "problem.toml", "--steps", 2000, "-o", "a.h5"
    done = succeed(*run, ranks=2, cwd=folder, env={"NAN_ABOVE": "0.55"})
    result = hpc_hybrid.load(folder / "a.h5")
    assert result.draws()[..., 0].max() <= 0.55
    assert result.summary["invalid_evaluations"] > 100 and "gave NaN" in done.stdout
    with h5py.File(folder / "a.h5") as file:
        assert file["first_invalid/u"][0] > 0.55
