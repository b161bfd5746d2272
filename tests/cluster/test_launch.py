import sys

import pytest

from rfbm_hpc.cluster.slurm import launcher_for, mpi_library
from rfbm_hpc.errors import RfbmError


@pytest.fixture
def mpiruns(tmp_path, monkeypatch):
    """Puts on the PATH only stand-ins for mpirun, which give these versions."""

    def make(*versions):
        paths = [tmp_path / str(number) / "mpirun" for number in range(len(versions))]
        for path, version in zip(paths, versions, strict=True):
            path.parent.mkdir()
            path.write_text(f"#!/bin/sh\necho '{version}'\n")
            path.chmod(0o755)
            path.with_name("mpiexec.hydra").symlink_to(path)
        monkeypatch.setenv("PATH", ":".join(str(path.parent) for path in paths))
        monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
        return paths

    return make


@pytest.mark.parametrize(
    ("library", "launcher"),
    [
        ("MPICH Version: 4.3.2\nMPICH configure: --with-pm=hydra", "srun --mpi=pmi2"),
        ("MPICH Version: 4.2.0\nMPICH configure: --with-pmix=/usr", "srun --mpi=pmix"),
        ("MPICH Version: 4.2.0\nMPICH configure: --with-pmix=no", "srun --mpi=pmi2"),
        ("MVAPICH2 Version : 2.3.7", "srun --mpi=pmi2"),
        ("MPI VERSION : CRAY MPICH version 8.1.25", "srun"),
        ("Open MPI v5.0.3", "srun --mpi=pmix"),
        ("Something else", "srun"),
    ],
)
def test_srun_gets_the_plugin_of_the_library(mpiruns, library, launcher):
    mpiruns("HYDRA build details:")
    assert launcher_for(library) == launcher.split()


def test_an_mpirun_is_taken_only_from_the_same_library(mpiruns):
    _, open_mpi, intel = mpiruns("HYDRA", "mpirun (Open MPI) 4.1.4", "Intel(R) MPI Library")
    assert launcher_for("Open MPI v4.1.4") == [str(open_mpi)]
    assert launcher_for("Intel(R) MPI Library 2021.9") == [str(intel.with_name("mpiexec.hydra"))]


def test_no_library_is_an_error_with_a_cure(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", "false")
    with pytest.raises(RfbmError, match="pip install mpich"):
        mpi_library()
