"""When to stop: the walltime, the end of the SLURM job, or a signal."""

import contextlib
import math
import os
import signal
import subprocess
import threading
import time
import warnings
from collections.abc import Iterator

from rfbm_hpc.schema import seconds

_PAUSES = (0.0, 1.0, 4.0)  # before each try of squeue, which fails when the controller is busy


def slurm_seconds_left() -> float:
    if not (job := os.environ.get("SLURM_JOB_ID")):
        return math.inf
    if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdecimal() and int(end):
        return int(end) - time.time()
    # An array's last task has the id of the whole array, so it must be named as a task.
    if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
        job = f"{os.environ.get('SLURM_ARRAY_JOB_ID', job)}_{task}"
    for pause in _PAUSES:
        time.sleep(pause)
        try:
            return _ask_squeue(job)
        except (subprocess.SubprocessError, ValueError):
            continue
        except OSError:  # there is none, as in a container
            break
    warnings.warn(
        f"squeue does not say when SLURM job {job} ends, so the run cannot stop in time by "
        f"itself; give it --walltime or run.walltime",
        stacklevel=2,
    )
    return math.inf


def _ask_squeue(job: str) -> float:
    # A user's defaults, such as SQUEUE_STATES, could hide the job or change the format.
    plain = {key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")}
    command = ["squeue", "--all", "--noheader", f"--jobs={job}", "--format=%L"]
    asked = subprocess.run(command, env=plain, capture_output=True, text=True, timeout=20)
    left = asked.stdout.strip().partition("\n")[0]
    # INVALID is a negative time: the job is already past its limit.
    special = {"UNLIMITED": math.inf, "0:00": 0.0, "INVALID": 0.0}
    return special[left] if left in special else seconds(left)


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
