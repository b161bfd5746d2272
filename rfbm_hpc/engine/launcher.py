"""What the launcher, such as mpirun or srun, says about this process before MPI has started."""

import os
from pathlib import Path

# The innermost launcher comes first: mpirun inside a SLURM job also has SLURM's variables.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# The programs that start the tasks on a node, by the start of their names.
_STARTERS = ("slurmstepd", "hydra_pmi_proxy", "orted", "orterun", "prte", "mpirun", "mpiexec")


def launched() -> tuple[int, int]:
    """Return how many processes the launcher started, and this one's number from 0."""
    # The shell of `srun --pty -n 8 bash` has a task's variables, but what it starts runs alone.
    # Tasks that it launches in turn have no terminal.
    in_shell = "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3)))
    for size, rank in _VARIABLES[:-1] if in_shell else _VARIABLES:
        if os.environ.get(size, "").isdecimal():
            return int(os.environ[size]), int(os.environ.get(rank, "0"))
    return 1, 0


def started_directly() -> bool:
    """Return whether the launcher started this process itself, and not through a script.

    If so, all tasks have the same command line. A script may give each task other work.
    """
    try:
        return Path(f"/proc/{os.getppid()}/comm").read_text(errors="replace").startswith(_STARTERS)
    except OSError:
        return False


def as_first_task() -> str:
    """Return a prefix for a shell command that hides the launcher's variables from it."""
    names = (name for pair in _VARIABLES for name in pair if name in os.environ)
    return "env " + " ".join(f"-u {name}" for name in names)
