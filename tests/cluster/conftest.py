"""The installs that .ci/install makes. The tests marked `cluster` run under `bash .ci/run cluster`."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from support import ENVIRONMENT, MPIRUN


@dataclass
class Install:
    python: Path
    mpirun: Path

    def command(self, *arguments, ranks=None, program=("-m", "rfbm_hpc")):
        launcher = [self.mpirun, "-n", ranks] if ranks else []
        return [*map(str, (*launcher, self.python, *program, *arguments))]

    def __call__(self, *arguments, ranks=None, program=("-m", "rfbm_hpc"), **options):
        return self.shell(self.command(*arguments, ranks=ranks, program=program), **options)

    @staticmethod
    def shell(command, *, cwd, status=0, env=()):
        """The sources under test come before the installed ones, unless `env` says otherwise."""
        open_mpi = {
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "OMPI_MCA_hwloc_base_binding_policy": "none",  # other tests share the cores
            "OMPI_MCA_mpi_yield_when_idle": "1",
        }
        done = subprocess.run(
            ["timeout", "240", *command],  # its SIGTERM makes a launcher end its ranks
            cwd=cwd,
            env={**ENVIRONMENT, **open_mpi, **dict(env)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode != 124, done.stderr
        assert status is None or done.returncode == status, (done.returncode, done.stderr)
        return done


def _made_by_ci(name, mpirun=None):
    folder = Path(os.environ.get("RFBM_HPC_CI_DIR", "RFBM_HPC_CI_DIR"), name, "bin")
    assert folder.is_dir(), f"there is no {folder}; run these tests with: bash .ci/run cluster"
    return Install(folder / "python", mpirun or folder / "mpirun")


@pytest.fixture(scope="session")
def wheels():
    """This Python: PyPI's MPICH and a serial h5py."""
    return Install(Path(sys.executable), Path(MPIRUN))


@pytest.fixture(scope="session")
def conda():
    """conda-forge's MPICH and a parallel h5py."""
    return _made_by_ci("conda")


@pytest.fixture(scope="session")
def openmpi():
    """Installed from a git URL, on Python 3.11, with Debian's Open MPI."""
    return _made_by_ci("openmpi", Path("/usr/bin/mpirun.openmpi"))


@pytest.fixture(scope="session")
def newest():
    """Installed from a wheel, on the newest Python."""
    return _made_by_ci("newest")


@pytest.fixture(scope="session")
def intel():
    """PyPI's Intel MPI."""
    return _made_by_ci("intel")
