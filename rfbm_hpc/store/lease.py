"""Allows only one live run for each output.

File locks are unreliable on cluster file systems. So a run holds a lease instead: a small file
that it keeps changing. A lease that has stopped changing may be taken over.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rfbm_hpc.errors import RfbmError
from rfbm_hpc.store.disk import reporting_failure

BEAT_SECONDS = 2.0
STALE_SECONDS = 30.0


def _machine() -> str:
    """Return a name that two processes share only if they can see each other's process ids."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return ""


def _start_time(pid: int) -> str | None:
    """Return when a live process started, which tells it from a later one with the same id."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if fields[0] in "ZX" else fields[19]


class Lease:
    """A claim on an output, renewed by a thread until it is released.

    Creating it raises RfbmError if another live run holds the lease. Finding that out can take
    STALE_SECONDS, in which case `note` is first called with a message.
    """

    def __init__(self, path: Path, note: Callable[[str], None]) -> None:
        self._path, self._stopped = path, threading.Event()
        self._owner = {
            "token": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "machine": _machine(),
            "user": os.getuid(),
            "pid": os.getpid(),
            "birth": _start_time(os.getpid()),
        }
        with reporting_failure(path):
            while not self._create():
                self._remove_if_stale(note)
        self._renewer = threading.Thread(target=self._renew, daemon=True)
        self._renewer.start()

    def _content(self) -> bytes:
        return json.dumps({**self._owner, "beat": f"{time.time():020.3f}"}).encode()

    def _create(self) -> bool:
        try:
            file = self._path.open("xb")
        except FileExistsError:
            return False
        try:
            with file:
                file.write(self._content())
        except OSError:
            self._path.unlink(missing_ok=True)
            raise
        return True

    def _read(self) -> dict[str, Any] | None:
        try:
            holder = json.loads(self._path.read_bytes())
        except FileNotFoundError:
            return None
        except ValueError:
            return {}
        return holder if isinstance(holder, dict) else {}

    def _remove_if_stale(self, note: Callable[[str], None]) -> None:
        """Remove another run's lease if that run is gone, and raise RfbmError if it is alive."""
        if (holder := self._read()) is None:
            if self._path.is_symlink():  # A link to nothing would block the lease for ever.
                self._path.unlink(missing_ok=True)
            return
        on_this_machine = self._owner["machine"] and all(
            holder.get(key) == self._owner[key] for key in ("machine", "user")
        )
        if on_this_machine:
            alive = _start_time(holder["pid"]) == holder["birth"]
        else:
            # An empty lease is just being written, or its run was killed while writing it.
            patience = STALE_SECONDS if holder else 2 * BEAT_SECONDS
            note(
                f"{self._path} exists; watching it for up to {patience:g} s to see if its run is alive"
            )
            end = time.monotonic() + patience
            while self._read() == holder and time.monotonic() < end:
                time.sleep(0.1)
            alive = self._read() not in (holder, None)
        if alive:
            raise RfbmError(
                f"another run (process {holder.get('pid')} on {holder.get('host')}) is using this "
                f"output and holds {self._path}; wait for it, or choose another --output"
            )
        if self._read() == holder:
            self._path.unlink(missing_ok=True)

    def _renew(self) -> None:
        while not self._stopped.wait(BEAT_SECONDS):
            # The file is rewritten in place at the same length, which works on a full disk.
            with contextlib.suppress(OSError), self._path.open("r+b") as file:
                if str(self._owner["token"]).encode() in file.read():
                    file.seek(0)
                    file.write(self._content())

    def is_held(self) -> bool:
        try:
            return str(self._owner["token"]).encode() in self._path.read_bytes()
        except OSError:
            return False

    def confirm(self) -> None:
        """Raise RfbmError unless the lease is still ours."""
        if not self.is_held():
            raise RfbmError(
                f"{self._path} was removed or taken over by another run, so this one stops"
            )

    def stop_renewing(self) -> None:
        self._stopped.set()
        self._renewer.join()

    def remove(self) -> None:
        if self.is_held():
            with contextlib.suppress(OSError):
                self._path.unlink()

    def release(self) -> None:
        self.stop_renewing()
        self.remove()
