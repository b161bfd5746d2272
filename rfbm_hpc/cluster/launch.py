"""Chooses the launcher that matches the MPI library which this Python loads."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from rfbm_hpc.errors import RfbmError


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
    # Their own mpirun reads the allocation, and needs no PMI library that agrees with SLURM's.
    if "Open MPI" in library:
        return _find_launcher("mpirun", "Open MPI|OpenRTE") or ["srun", "--mpi=pmix"]
    if "Intel(R) MPI" in library:  # whose mpirun is a script that looks for this on the PATH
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
