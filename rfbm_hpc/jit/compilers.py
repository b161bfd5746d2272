"""Compiling kernels side by side, in processes on idle cores that put them into the cache.

Nothing depends on these processes. If one fails or is slow, the run compiles the kernel itself.
They are started afresh and not forked, because some MPI libraries do not survive a fork.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

Job = tuple[Callable[..., Any], tuple[Any, ...]]  # a kernel, and the Numba types of its arguments
_MOST_PROCESSES = 3  # A run has too few kernels to keep more processes busy.
_PATIENCE = 60.0  # seconds to wait for another process's kernel, which usually takes a few


def idle_cores() -> int:
    """Return how many processes may compile beside this one. RFBM_HPC_COMPILERS sets the most."""
    most = os.environ.get("RFBM_HPC_COMPILERS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    return min(cores - 1, int(most) if most.isdecimal() else _MOST_PROCESSES)


class Compilers:
    """A queue of kernels to compile. Other processes take from its front, and this one from its end.

    Parameters
    ----------
    processes : int
        How many other processes to use. They start when the first job is added.

    Attributes
    ----------
    jobs : list
        All the jobs that have been added, whether they are done or not.
    """

    def __init__(self, processes: int) -> None:
        self._unstarted, self._closed = processes, False
        self.jobs: list[Job] = []
        self._waiting: deque[Job] = deque()
        self._busy = 0
        self._changed = threading.Condition()
        self._processes: list[subprocess.Popen[bytes]] = []

    def _start(self) -> None:
        """Start the processes, which take about a second to get ready."""
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-P", "-c", f"import {__name__} as c; c.serve()"]
        while self._unstarted:
            self._unstarted -= 1
            with contextlib.suppress(OSError):
                process = subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=environment,
                    bufsize=0,
                )
                self._processes.append(process)
                threading.Thread(target=self._feed, args=(process,), daemon=True).start()

    def add(self, job: Job) -> None:
        """Put a job at the end of the queue, and start the processes if it is the first."""
        self._start()
        with self._changed:
            if job not in self.jobs:
                self.jobs.append(job)
                self._waiting.append(job)
            self._changed.notify_all()

    def withdraw(self, job: Job) -> None:
        """Take a job out of the queue, if it is still there."""
        with self._changed, contextlib.suppress(ValueError):
            self._waiting.remove(job)

    def next_for_this_process(self) -> Job | None:
        """Take a job. If none is left, wait a while for the other processes to finish theirs."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or not self._busy, _PATIENCE)
            return self._waiting.pop() if self._waiting else None

    def close(self) -> None:
        """End the processes."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for process in self._processes:
            process.kill()
            process.wait()

    def _feed(self, process: subprocess.Popen[bytes]) -> None:
        """Give one process a job each time that it says that it is ready."""
        assert process.stdin and process.stdout
        with contextlib.suppress(OSError), process.stdin, process.stdout:
            ready = process.stdout.read(1)
            while ready:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting or self._closed)
                    if self._closed:
                        return
                    job, self._busy = self._waiting.popleft(), self._busy + 1
                try:
                    pickle.dump(job, process.stdin)
                    ready = process.stdout.read(1)
                finally:
                    with self._changed:
                        self._busy -= 1
                        self._changed.notify_all()


def serve() -> None:
    """Compile the jobs that the parent process sends, until it ends."""
    from rfbm_hpc import jit

    jit.get_ready()
    while True:
        os.write(1, b".")
        jit.compile_kernel(*pickle.load(sys.stdin.buffer))  # noqa: S301
