"""Works out which SLURM jobs a deck still needs and how they start MPI, and submits them."""

import contextlib
import itertools
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rfbm_hpc.cluster.script import Job
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.errors import InputError, RfbmError
from rfbm_hpc.schema import seconds
from rfbm_hpc.store import continuation
from rfbm_hpc.store.layout import Provenance, checkpoint_size
from rfbm_hpc.store.output import Output

_LONGEST_NAME = 200  # SLURM limits the size of a script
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


def unfinished(deck: Deck, indices: Sequence[int]) -> list[int]:
    """Return the numbers of those cases that still have work to do.

    An output that a case cannot continue is refused now, and not after the wait in the queue.
    """
    left = []
    for index in indices:
        output = Output(deck.output_of(index))
        if output.path.exists():
            case = deck.case(index)
            if continuation.finished(output, case):
                continue
            if stored := continuation.checkpoint_for(output, case):
                stored.close()
        left.append(index)
    return left


def check_output(deck: Deck, index: int) -> None:
    """Refuse before the wait in the queue if this case's result cannot be written, or will not fit."""
    output, inputs = Output(deck.output_of(index)), deck.inputs(index)
    output.check_folder(make=deck.has_cases)
    case = deck.case(index, inputs)
    output.check_room(checkpoint_size(case, Provenance(deck.text, inputs.contents)))


def jobs_for(
    deck: Deck,
    indices: Sequence[int],
    options: Sequence[str],
    launcher: Sequence[str],
    ranks: int | None,
    limit: float | None,
) -> list[Job]:
    """Return one job for a deck without cases, or else as many job arrays as its cases need.

    Parameters
    ----------
    deck : Deck
        A deck that was read from a file.
    indices : list of int
        The cases to run.
    options : list of str
        Passed on to `rfbm-hpc run`.
    launcher : list of str
        The command that starts the ranks.
    ranks : int or None
        The ranks for each case. None leaves that to sbatch.
    limit : float or None
        The seconds for each job. None takes `run.walltime`, or else the partition's limit.
    """
    assert deck.path
    if limit is None:
        walltimes = [deck.case(index).run.walltime for index in indices]
        limit = max(map(seconds, walltimes)) if all(walltimes) else None
    arguments = [str(deck.path.absolute()), *options]
    job = Job(deck.path.stem, str(Path.cwd()), sys.executable, launcher, arguments, ranks, limit)
    if not deck.has_cases:
        return [job]
    # SLURM limits the numbers of an array's tasks, so a long sweep is divided among several arrays.
    arrays: dict[int, dict[int, str]] = {}
    size = largest_array()
    for index in indices:
        arrays.setdefault(index // size, {})[index % size] = _case_argument(deck, index)
    return [replace(job, cases=cases) for cases in arrays.values()]


def _case_argument(deck: Deck, index: int) -> str:
    """Return what to give --case: the name, which still holds if cases are added meanwhile."""
    name = deck.variants[index].name or ""
    return name if "\0" not in name and len(name) <= _LONGEST_NAME else str(index)


def mpi_library() -> str:
    """Return the MPI library's description of itself, without starting MPI on a login node."""
    asked = subprocess.run(
        [sys.executable, "-m", "mpi4py", "--mpi-lib-version"],
        capture_output=True,
        text=True,
        errors="replace",
    )
    if asked.returncode:
        raise RfbmError(
            "no MPI library could be loaded, so the job would fail. Load your cluster's MPI "
            "module, or install one with: pip install mpich. If only the compute nodes have "
            "one, name its launcher with --launcher."
        )
    return asked.stdout


def launcher_for(library: str) -> list[str]:
    """Return the command that starts ranks inside a SLURM job, given `mpi_library()`."""
    # The mpirun of Open MPI and of Intel MPI reads the job's allocation itself. Unlike srun, it needs
    # no PMI library that agrees with SLURM's.
    if "Open MPI" in library:
        return _find_launcher("mpirun", "Open MPI|OpenRTE") or ["srun", "--mpi=pmix"]
    if "Intel(R) MPI" in library:
        # Its mpirun is a script that looks for mpiexec.hydra on the PATH.
        return _find_launcher("mpiexec.hydra", r"Intel\(R\) MPI") or ["srun", "--mpi=pmi2"]
    if re.search("MPICH|MVAPICH", library) and "CRAY" not in library:
        pmix = re.search(r"--with-pmi=pmix|--with-pmix(?!=no)", library)
        return ["srun", "--mpi=pmix" if pmix else "--mpi=pmi2"]
    return ["srun"]  # a vendor's library, for which the site has set SLURM's default


def _find_launcher(name: str, pattern: str) -> list[str] | None:
    """Find the program of this name whose --version matches. Others may be before it on the PATH."""
    for folder in (str(Path(sys.executable).parent), *os.get_exec_path()):
        if mpirun := shutil.which(name, path=folder):
            try:
                asked = subprocess.run([mpirun, "--version"], capture_output=True, timeout=30)
            except (OSError, subprocess.TimeoutExpired):
                continue
            if re.search(pattern.encode(), asked.stdout):
                return [str(Path(mpirun).absolute())]
    return None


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
