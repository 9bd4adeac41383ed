"""One writer for each result file, on file systems with no locks too.

The lock is a small file that names its owner, who touches it every second. It is taken over once
its owner is seen to be dead: at once on the same host, after a silence on another.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from pathlib import Path
from typing import Any

from hpc_hybrid.errors import InputError, RunError
from hpc_hybrid.storage.snapshot import live_folder

BEAT_SECONDS = 1.0
SILENCE_SECONDS = 15.0
# The ranks of a killed mpiexec live on for a second or two.
DYING_SECONDS = 3.0


class Lock:
    """Held from construction until `release`."""

    def __init__(self, path: Path) -> None:
        self._result, self._folder = path, live_folder(path)
        self._path = self._folder / "lock"
        owner = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}
        self._text = json.dumps(owner | {"system": _system(), "born": _birth(os.getpid())})
        while not self._create():
            self._clear_if_dead()
        self._released = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def verify(self) -> None:
        """Raise if another run has taken the lock over."""
        if self._read()[0] != self._text:
            raise RunError(
                f"{self._path} was removed or taken over by another run, so this one saves no more."
            )

    def release(self) -> None:
        """Give the lock up, and remove its folder if nothing else is in it."""
        self._released.set()
        with contextlib.suppress(OSError, RunError):
            self.verify()
            self._path.unlink()
            self._folder.rmdir()

    def _create(self) -> bool:
        self._folder.mkdir(exist_ok=True)
        try:
            with open(self._path, "x") as stream:
                stream.write(self._text)
        except FileExistsError:
            return False
        except OSError:
            with contextlib.suppress(OSError):
                self._path.unlink(missing_ok=True)
                self._folder.rmdir()
            raise
        return True

    def _read(self) -> tuple[str, int]:
        # Opening the file, unlike stat, makes an NFS client fetch its attributes afresh.
        try:
            with open(self._path, errors="replace") as stream:
                return stream.read(), os.fstat(stream.fileno()).st_mtime_ns
        except FileNotFoundError:
            return "", -1

    def _clear_if_dead(self) -> None:
        seen, began = self._read(), time.monotonic()
        owner = _parse(seen[0])
        local = bool(owner.get("born")) and owner.get("system") == _system()
        patience = SILENCE_SECONDS if owner and not local else DYING_SECONDS
        while not local or _birth(owner["pid"]) == owner["born"]:
            now, late = self._read(), time.monotonic() - began > patience
            if now[0] != seen[0] or now[1] < 0:
                return
            if late if local else now != seen:
                raise InputError(
                    f"Another run is writing {self._result} (process {owner.get('pid')} on "
                    f"{owner.get('host')}). Stop it, or choose another output file."
                )
            if late:
                break
            time.sleep(0.05)
        if self._read()[0] == seen[0]:
            self._path.unlink(missing_ok=True)

    def _beat(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(self._path)


def _parse(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        return {}


def _system() -> str:
    """Names the set of processes whose ids mean the same as ours."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""


def _birth(pid: int) -> str:
    """When a process started, which tells it from a later one with its id; "" if it is dead."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return ""
    return "" if fields[0] == "Z" else fields[19]
