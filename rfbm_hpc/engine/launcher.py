"""What the launcher says about this process, before MPI is asked."""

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
    """How many processes the launcher started, and which of them this is."""
    # The shell of `srun --pty -n 8 bash` has a task's variables, but what it starts runs alone.
    # Tasks that it launches in turn have no terminal.
    in_shell = "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3)))
    for size, rank in _VARIABLES[:-1] if in_shell else _VARIABLES:
        if os.environ.get(size, "").isdecimal():
            return int(os.environ[size]), int(os.environ.get(rank, "0"))
    return 1, 0


def started_directly() -> bool:
    """Whether the launcher itself started this, and not a script, in which each task may differ."""
    try:
        return Path(f"/proc/{os.getppid()}/comm").read_text(errors="replace").startswith(_STARTERS)
    except OSError:
        return False


def as_first_task() -> str:
    """What to put before a command so that it acts as if no launcher had started it."""
    names = (name for pair in _VARIABLES for name in pair if name in os.environ)
    return "env " + " ".join(f"-u {name}" for name in names)
