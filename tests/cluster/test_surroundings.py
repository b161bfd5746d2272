"""What a run makes of its job and its file system, where no real one can be arranged."""

import math
from pathlib import Path
from types import SimpleNamespace

import pytest

from rfbm_hpc import memory
from rfbm_hpc.engine import clock
from rfbm_hpc.store import collective, disk


@pytest.fixture
def squeue(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SQUEUE_STATES", "PENDING")
    monkeypatch.delenv("SLURM_JOB_END_TIME", raising=False)
    monkeypatch.setattr(clock, "_PAUSES", (0, 0))
    monkeypatch.chdir(tmp_path)

    def make(body):
        Path("squeue").write_text(f'#!/bin/sh\ntest -z "$SQUEUE_STATES" || exit 0\n{body}\n')
        Path("squeue").chmod(0o755)

    return make


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("answer", "left"),
    [("1-02:03:04", 93784), ("9:30", 570), ("0:00", 0), ("INVALID", 0), ("UNLIMITED", math.inf)],
)
def test_the_time_left_survives_one_failure_of_squeue(squeue, answer, left):
    squeue(f"test -e asked || {{ : > asked; exit 1; }}; echo {answer}")
    assert clock.slurm_seconds_left() == left


@pytest.mark.parametrize("exists", [True, False])
def test_an_unknown_end_is_a_warning(squeue, exists):
    if exists:
        squeue("exit 1")
    with pytest.warns(UserWarning, match="--walltime"):
        assert clock.slurm_seconds_left() == math.inf


def test_the_innermost_mount_decides(tmp_path):
    mounts = tmp_path / "mounts"
    mounts.write_text(
        "a / ext4 rw 0 0\nb /my\\040lab nfs4 rw 0 0\nc /my\\040lab/fast lustre rw 0 0\n"
    )
    paths = ["/my lab/d.h5", "/my lab/fast/d.h5", "/my lab2/d.h5"]
    assert [disk.file_system(Path(path), mounts) for path in paths] == ["nfs4", "lustre", "ext4"]


@pytest.mark.parametrize(
    ("kind", "wanted", "driver"),
    [("lustre", "", "mpio"), ("nfs4", "", "serial"), ("nfs", "mpio", "mpio")],
)
def test_nfs_is_written_serially_unless_asked(monkeypatch, kind, wanted, driver):
    monkeypatch.setenv("RFBM_HPC_HDF5_DRIVER", wanted)
    monkeypatch.setattr(collective, "file_system", lambda path: kind)
    monkeypatch.setattr(collective.h5py, "get_config", lambda: SimpleNamespace(mpi=True))
    assert collective.driver_for(Path("d.h5"), SimpleNamespace(comm=object())) == driver


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/job/step", {"job/memory.max": 5000, "job/step/memory.max": "max"}),
        (
            "5:cpu:/other\n4:memory:/job/step\n0::/",
            {
                "memory/job/memory.limit_in_bytes": 5000,
                "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
                "memory/other/memory.limit_in_bytes": 7,
            },
        ),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 5000}),
        ("4:cpu,memory:/a::/b", {"cpu,memory/a::/b/memory.limit_in_bytes": 5000}),
    ],
)
def test_a_cgroup_limits_the_memory(tmp_path, groups, limits):
    assert memory.node_memory(tmp_path) > 10**8
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in {**files, "proc/self/cgroup": groups}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.node_memory(tmp_path) == 5000
