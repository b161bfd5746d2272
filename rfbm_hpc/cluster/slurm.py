"""SLURM's commands, as submitting needs them."""

import contextlib
import itertools
import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path

from rfbm_hpc.cluster.script import Job
from rfbm_hpc.errors import InputError, RfbmError

_USUAL_ARRAY_SIZE = 1001
# Set when submitting from inside another job. sbatch would pass them on as if they were the new job's.
_OF_THE_OUTER_JOB = (
    "SLURM_ARRAY_",
    "SLURM_CPU_BIND",
    "SLURM_JOB_END_TIME",
    "SLURM_MEM_PER_",
    "SLURM_NPROCS",
    "SLURM_NTASKS",
    "SLURM_PTY_",
    "SLURM_STEP",
    "PMI_",
)


def largest_array() -> int:
    """An array's task numbers must be below MaxArraySize, and no more than max_array_tasks."""
    limits = []
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        shown = subprocess.run(["scontrol", "show", "config"], capture_output=True, timeout=20)
        limits = re.findall(rb"(?i)\b(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", shown.stdout)
    return max(min(map(int, limits), default=_USUAL_ARRAY_SIZE), 1)


def save(job: Job) -> Path:
    """Write the script into the current folder. One that differs may be the user's, and stays."""
    script = os.fsencode(job.script())
    names = (Path(f"{job.stem}{f'.{n}' if n > 1 else ''}.sbatch") for n in itertools.count(1))
    path = next(
        name
        for name in names
        if not os.path.lexists(name) or (name.is_file() and name.read_bytes() == script)
    )
    try:
        if not path.exists():
            path.write_bytes(script)
    except OSError as error:
        raise InputError(
            f"cannot write {path} in {job.folder}: {error.strerror}. The job's log goes there "
            f"too, so submit from a folder that you can write in."
        ) from None
    return path


def sbatch(script: Path, options: Sequence[str]) -> None:
    """sbatch speaks for itself, so that options such as --parsable and --wait work."""
    outer = _OF_THE_OUTER_JOB if "SLURM_JOB_ID" in os.environ else ()
    environment = {key: value for key, value in os.environ.items() if not key.startswith(outer)}
    status = subprocess.run(["sbatch", *options, str(script)], env=environment).returncode
    if status:
        raise RfbmError(f"sbatch ended with status {status} for {script}; see its message above")
