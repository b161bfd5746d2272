"""What `submit` asks of SLURM: the limit on arrays, and sbatch with the right environment."""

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
# Inside a job, variables with these prefixes describe that job. sbatch would pass them on, and
# srun would take them for options of the new one: SLURM_TRES_PER_TASK makes it refuse to start.
_OF_A_JOB = ("SLURM_", "SRUN_", "PMI_", "PMIX_", "OMPI_COMM_WORLD_")
_SIGNS_OF_A_JOB = ("SLURM_JOB_ID", "SLURM_JOBID", "PMIX_NAMESPACE", "PMI_RANK")
# Of those, these configure the site, and no job sets them.
_OF_THE_SITE = re.compile(
    r"SLURM_(CONF|CONF_SERVER|CLUSTERS|JWT|SACK_SOCKET|HOME|ROOT|TIME_FORMAT)"
    r"|PMIX_(MCA_.*|INSTALL_PREFIX|PREFIX)"
    r"|PMI_(NO_FORK|NO_PREINITIALIZE|MMAP_SYNC_WAIT_TIME)"
)


def largest_array() -> int:
    """Return the most tasks that one job array may have, by MaxArraySize and max_array_tasks."""
    limits = []
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        shown = subprocess.run(["scontrol", "show", "config"], capture_output=True, timeout=20)
        limits = re.findall(rb"(?i)\b(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", shown.stdout)
    return max(min(map(int, limits), default=_USUAL_ARRAY_SIZE), 1)


def save(job: Job) -> Path:
    """Write the job's script into the current folder, and return its path.

    A script of that name that differs may be the user's own, so the new one gets a number.
    """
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


def job_environment() -> dict[str, str]:
    """Return the environment for a new job: ours, without what describes a job that we are in.

    Outside a job all variables are the user's or the site's own, and are kept.
    """
    in_a_job = any(name in os.environ for name in _SIGNS_OF_A_JOB)
    return {
        name: value
        for name, value in os.environ.items()
        if not (in_a_job and name.startswith(_OF_A_JOB)) or _OF_THE_SITE.fullmatch(name)
    }


def sbatch(script: Path, options: Sequence[str]) -> None:
    """Submit a script. sbatch prints to our output, so options such as --parsable work."""
    status = subprocess.run(["sbatch", *options, str(script)], env=job_environment()).returncode
    if status:
        raise RfbmError(f"sbatch ended with status {status} for {script}; see its message above")
