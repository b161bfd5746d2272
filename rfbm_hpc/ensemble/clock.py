"""When to stop: the walltime, the end of the SLURM job, or a signal."""

import contextlib
import math
import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator

from rfbm_hpc.schema import seconds


def slurm_seconds_left() -> float:
    if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdecimal() and int(end):
        return int(end) - time.time()
    if job := os.environ.get("SLURM_JOB_ID"):
        # An array's last task has the id of the whole array, so it must be named as a task.
        if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
            job = f"{os.environ.get('SLURM_ARRAY_JOB_ID', job)}_{task}"
        with contextlib.suppress(OSError, subprocess.SubprocessError, ValueError):  # or UNLIMITED
            command = ["squeue", "-h", "-j", job, "-o", "%L"]
            left = subprocess.run(
                command, capture_output=True, text=True, timeout=20
            ).stdout.strip()
            return 0.0 if left == "0:00" else seconds(left)
    return math.inf


class Clock:
    """Only rank 0's deadline counts; a signal counts on any rank."""

    def __init__(self, began: float | None = None) -> None:
        self._began = time.monotonic() if began is None else began
        self._job_end: float | None = None
        self.signal: str | None = None

    def deadline(self, walltime: str | None) -> float:
        """When the last checkpoint must be written, on the monotonic clock."""
        if self._job_end is None:
            left = slurm_seconds_left()
            # The job script still has to requeue the job after that.
            self._job_end = time.monotonic() + left - min(5 + left / 50, 60)
        allowed = seconds(walltime) if walltime else math.inf
        return min(self._job_end, self._began + allowed - min(0.3 + allowed / 100, 30))

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        def note(number: int, _: object) -> None:
            if self.signal == "SIGINT" and number == signal.SIGINT:
                raise KeyboardInterrupt  # the second Ctrl-C does not wait
            self.signal = signal.Signals(number).name

        main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT) if main else ()
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
