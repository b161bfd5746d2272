"""The mpio driver against the serial one."""

import json
import shutil

import h5py
import numpy as np
import pytest

from rfbm_hpc.store import integrity
from rfbm_hpc.store.layout import SLAB_CELLS
from support import assert_same_bits, datasets, deck, save

pytestmark = [pytest.mark.cluster, pytest.mark.xdist_group("conda")]  # one worker, one compilation
SERIAL = {"RFBM_HPC_HDF5_DRIVER": "serial"}
DISK = {"shape": "disk", "radius": 150}
MEASURES = {
    "moments": {},
    "survival": {"times": [64]},  # fewer rows than ranks
    "coarse": {"kind": "grid", "bins": 2},
    "snapshots": {"kind": "grid", "bins": [7, 5], "times": [10, 1000, 2**16], "average": 5},
    "trajectories": {"particles": 3, "every": 512},
}
STREAM = {"method": "stream"}
SMALL = deck(21, 2**17, domain=DISK, noise=STREAM, measure=MEASURES)
DECKS = {
    "small": SMALL,
    "solver": {
        "noise": {"alpha": 0.8},
        "domain": {"shape": "half_line"},
        "exponent": {"error": 0.005},
    },
    "two particles": deck(2, 2**17, domain=DISK, noise=STREAM, measure=MEASURES),
    "slabs": deck(
        40,
        4096,
        domain=DISK,
        run={"batches": 3},
        measure={
            "rows": {"kind": "grid", "bins": [701, 601]},
            "rows_of_snapshots": {"kind": "grid", "bins": [601, 601], "times": [100, 4096]},
            "snapshots": {"kind": "grid", "bins": 300, "times": [1, 10, 100, 1000, 4096]},
        },
    ),
}

# Runs the program, after `fault` has had its way with it.
PRELUDE = """
import os, resource, signal
from rfbm_hpc.cli import main
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.store.collective import DatasetWriter

def at_call(owner, method, number, action, rank):
    plain, calls = getattr(owner, method), []
    def counted(*arguments):
        calls.append(1)
        if len(calls) == number and os.environ["PMI_RANK"] == str(rank):
            action()
        return plain(*arguments)
    setattr(owner, method, counted)

def send(name):
    return lambda: os.kill(os.getpid(), getattr(signal, name))
"""
# In mid-trajectory. The slow pace keeps the other ranks from finishing the run meanwhile.
STOP = """
import time
fast = LocalEnsemble.advance
LocalEnsemble.advance = lambda share: (time.sleep(0.02), fast(share))
at_call(LocalEnsemble, "advance", 3, send("SIGUSR1"), 0)
"""


def with_fault(fault):
    return "-c", f"{PRELUDE}\n{fault}\nmain()"


def attribute(path, name):
    with h5py.File(path) as file:
        return file.attrs[name]


@pytest.fixture(scope="module")
def expected(conda, tmp_path_factory):
    """SMALL, run at once on one rank with the serial driver."""
    folder = tmp_path_factory.mktemp("expected")
    conda(save(SMALL, folder / "d.toml"), cwd=folder, env=SERIAL)
    assert attribute(folder / "d.h5", "hdf5_driver") == "serial"
    return folder / "d.h5"


@pytest.mark.parametrize(
    ("name", "rank_counts"),
    [("small", [1, 2]), ("two particles", [5]), ("slabs", [3]), ("solver", [2])],
)
def test_both_drivers_write_the_same_data(conda, tmp_path, name, rank_counts):
    save(DECKS[name], tmp_path / "d.toml")
    conda("d.toml", cwd=tmp_path, ranks=2, env=SERIAL)
    assert attribute(tmp_path / "d.h5", "hdf5_driver") == "serial"
    if name == "slabs":
        sizes = [v.size for k, v in datasets(tmp_path / "d.h5").items() if "batch_counts" in k]
        assert min(sizes) > SLAB_CELLS
    for ranks in rank_counts:
        path = tmp_path / f"{ranks}.h5"
        conda("d.toml", "-o", path, cwd=tmp_path, ranks=ranks)
        assert attribute(path, "hdf5_driver") == "mpio"
        assert_same_bits(path, tmp_path / "d.h5")
        assert_same_bits(path, tmp_path / "d.h5", "restart")
        # Both compress the large datasets, and give back the room that they had reserved.
        assert path.stat().st_size < 1.3 * (tmp_path / "d.h5").stat().st_size


@pytest.mark.parametrize("driver", ["mpio", "serial"])
def test_every_form_of_dataset_can_be_compressed(conda, expected, tmp_path, driver):
    save(SMALL, tmp_path / "d.toml")
    tiny = with_fault("from rfbm_hpc.store import packing; packing._LEAST_BYTES = 100")
    conda("d.toml", cwd=tmp_path, ranks=3, program=tiny, env={"RFBM_HPC_HDF5_DRIVER": driver})
    with h5py.File(path := tmp_path / "d.h5") as file:
        assert file.attrs["hdf5_driver"] == driver
        assert file["restart/positions"].compression == "gzip"
        assert integrity.faults(file) == ([], [])
    assert_same_bits(path, expected)
    assert_same_bits(path, expected, "restart")


def test_each_driver_resumes_the_other(conda, expected, tmp_path):
    save(SMALL, tmp_path / "d.toml")
    for ranks, env in ((3, {}), (2, SERIAL)):
        conda("d.toml", cwd=tmp_path, ranks=ranks, env=env, program=with_fault(STOP), status=75)
        steps = datasets(tmp_path / "d.h5", "restart")["lots"][:, 2]
        assert ((steps > 0) & (steps < 2**17)).any()
    conda("d.toml", cwd=tmp_path, ranks=2)
    assert_same_bits(tmp_path / "d.h5", expected)
    history = json.loads(datasets(tmp_path / "d.h5", "/")["history"])
    assert [start["hdf5_driver"] for start in history] == ["mpio", "serial", "mpio"]


def test_each_build_resumes_the_other(conda, wheels, tmp_path):
    """A free walk, on which another FFTW's rounding stays a rounding."""
    measures = {"moments": {}, "trajectories": MEASURES["trajectories"]}
    free = deck(21, 2**17, domain={"shape": "free"}, noise=STREAM, measure=measures)
    save(free, tmp_path / "d.toml")
    wheels("d.toml", "-o", "once.h5", cwd=tmp_path)
    for install, driver in ((conda, "mpio"), (wheels, "serial")):
        install("d.toml", cwd=tmp_path, ranks=2, program=with_fault(STOP), status=75)
        assert attribute(tmp_path / "d.h5", "hdf5_driver") == driver
    conda("d.toml", cwd=tmp_path, ranks=2)
    ours, once = datasets(tmp_path / "d.h5"), datasets(tmp_path / "once.h5")
    np.testing.assert_array_equal(ours["moments/samples"], once["moments/samples"])
    # The noise is single precision: 100 of its roundings, of the walk's size.
    for name in ("moments/mean_square", "trajectories/position"):
        scale = np.abs(once[name]).max() if "position" in name else once[name]
        assert (np.abs(ours[name] - once[name]) <= 100 * 2.0**-24 * scale).all()


def test_kills_and_errors_inside_an_mpio_write_lose_nothing(conda, expected, tmp_path):
    save(SMALL, tmp_path / "d.toml")
    conda("d.toml", cwd=tmp_path, ranks=2, program=with_fault(STOP), status=75)
    good = (tmp_path / "d.h5").read_bytes()
    for method, call, rank in (("put", 2, 1), ("put", 15, 0), ("close", 1, 1)):
        kill = with_fault(f'at_call(DatasetWriter, "{method}", {call}, send("SIGKILL"), {rank})')
        done = conda("d.toml", cwd=tmp_path, ranks=2, program=kill, status=None)
        assert done.returncode not in (0, 75)
        assert (tmp_path / "d.h5.writing").exists()
        assert (tmp_path / "d.h5").read_bytes() == good
    refuse = "lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    fault = with_fault(f'at_call(DatasetWriter, "put", 1, {refuse}, 0)')
    done = conda("d.toml", cwd=tmp_path, ranks=2, program=fault, status=1)
    assert "RFBM_HPC_HDF5_DRIVER=serial" in done.stderr
    assert (tmp_path / "d.h5").read_bytes() == good
    conda("d.toml", cwd=tmp_path, ranks=3)
    assert_same_bits(tmp_path / "d.h5", expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["d.h5", "d.toml"]


@pytest.mark.parametrize(
    ("env", "room"),
    [({}, 2**14), ({}, 2**21), (SERIAL, 2**21)],
    ids=["mpio, no room", "mpio, room for the layout", "serial, room for the layout"],
)
def test_a_full_disk_is_one_clear_error(conda, tmp_path, env, room):
    measures = {"grid": {"bins": 200}}  # a file of 10 MB
    save(deck(32, 2**17, domain=DISK, noise=STREAM, measure=measures), tmp_path / "d.toml")
    for folder in ("disk", "before"):
        (tmp_path / folder).mkdir()
    conda("d.toml", "-o", "before/d.h5", cwd=tmp_path, env=env)
    size = (tmp_path / "before/d.h5").stat().st_size + room
    script = f"""mount -t tmpfs -o size={size} none disk && cp before/d.h5 disk || exit 99
        "$@"; status=$?; cp -r disk after; exit $status"""
    more = conda.command("d.toml", "-o", "disk/d.h5", "--set=run.particles=33", ranks=2)
    private = ["unshare", "--mount", "sh", "-c", script, "sh"]
    done = conda.shell([*private, *more], cwd=tmp_path, env=env, status=1)
    assert done.stderr.count("error") == done.stderr.count("No space left on device") == 1
    assert [path.name for path in (tmp_path / "after").iterdir()] == ["d.h5"]
    assert (tmp_path / "after/d.h5").read_bytes() == (tmp_path / "before/d.h5").read_bytes()


def test_a_disk_that_only_rank_0_sees_is_written_serially(conda, expected, tmp_path):
    save(SMALL, tmp_path / "d.toml")
    for folder in ("local", "other_node"):
        (tmp_path / folder).mkdir()
    shutil.copy(expected, tmp_path / "other_node/d.h5.writing")  # left there by an earlier kill
    run = conda.command("d.toml", "-o", "local/d.h5")
    script = 'mount --bind other_node local && exec "$@"'
    elsewhere = ["unshare", "--mount", "sh", "-c", script, "sh"]
    conda.shell([conda.mpirun, "-n", "1", *run, ":", "-n", "1", *elsewhere, *run], cwd=tmp_path)
    assert attribute(tmp_path / "local/d.h5", "hdf5_driver") == "serial"
    assert_same_bits(tmp_path / "local/d.h5", expected)


def test_a_colon_in_the_path_is_no_file_system(conda, expected, tmp_path):
    conda(save(SMALL, tmp_path / "d.toml"), "-o", "nfs:d.h5", cwd=tmp_path, ranks=2)
    assert_same_bits(tmp_path / "nfs:d.h5", expected)


def test_reading_and_noise_start_no_mpi(conda, expected):
    code = """if True:
        import h5py, rfbm_hpc
        assert h5py.get_config().mpi
        assert rfbm_hpc.fgn(64, alpha=1.6).shape == (64,)
        assert rfbm_hpc.open_result("d.h5")["moments"].mean_square.size
        import mpi4py
        mpi4py.rc.initialize = False
        from mpi4py import MPI
        print(MPI.Is_initialized())"""
    assert conda(program=("-c", code), cwd=expected.parent).stdout == "False\n"
