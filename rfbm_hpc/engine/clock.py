"""The deadline of a run: its walltime or the end of its SLURM job, whichever comes first."""

import math
import os
import subprocess
import time
import warnings

from rfbm_hpc.schema import seconds

_PAUSES = (0.0, 1.0, 4.0)  # before each try of squeue, which fails when the controller is busy


def slurm_seconds_left() -> float:
    """Return the time until this SLURM job ends; inf outside a job, or if SLURM does not say."""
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
        except OSError:  # there is no squeue, as in a container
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
    """The time by which a run must have stopped. Only rank 0 asks it.

    `began` is when the walltime started to count, by `time.monotonic`; by default now.
    """

    def __init__(self, began: float | None = None) -> None:
        self._began = time.monotonic() if began is None else began
        self._job_end: float | None = None

    def deadline(self, walltime: str | None) -> float:
        """Return when the last checkpoint must be on disk, by `time.monotonic`. It may be inf."""
        if self._job_end is None:
            left = slurm_seconds_left()
            # The margin leaves the job script time to requeue the job.
            self._job_end = time.monotonic() + left - min(5 + left / 50, 60)
        allowed = seconds(walltime) if walltime else math.inf
        return min(self._job_end, self._began + allowed - min(0.3 + allowed / 100, 30))
