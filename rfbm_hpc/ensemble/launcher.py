"""What the launcher says about this process, before MPI is asked."""

import os

# The innermost launcher comes first: mpirun inside a SLURM job also has SLURM's variables.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[int, int]:
    """How many processes the launcher started, and which of them this is."""
    # The shell of `srun --pty -n 8 bash` has a task's variables, but what it starts runs alone.
    # Tasks that it launches in turn have no terminal.
    in_shell = "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3)))
    for size, rank in _VARIABLES[:-1] if in_shell else _VARIABLES:
        if os.environ.get(size, "").isdecimal():
            return int(os.environ[size]), int(os.environ.get(rank, "0"))
    return 1, 0
