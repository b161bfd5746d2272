"""The same bits on any number of ranks, under a real mpirun."""

import subprocess
import sys

import h5py
import nibabel
import numpy as np
import pytest

from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.world import pickle_apart
from support import ENVIRONMENT, MPIRUN, assert_same_bits, cli, deck, save, simulate

DISK = {"shape": "disk", "radius": 300}
MEASURE = {
    "moments": {},
    "grid": {"bins": 16},
    "wall_distance": {"times": [10, "100%"], "average": "5%"},
    "trajectories": {"every": 50},
}
DECKS = {
    "short": deck(
        3001,
        1000,
        domain=DISK,
        noise={"method": "circulant"},
        start={"uniform": True},
        measure=MEASURE,
    ),
    "few": deck(5, 200_000, domain=DISK, wall={"rule": "elastic"}, measure=MEASURE),
    "absorbed": deck(
        200, 100_000, 0.9, DISK, wall={"rule": "absorbing"}, noise={"distribution": "binary"}
    ),
}


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """The result of each deck in this process, without MPI."""
    folder = tmp_path_factory.mktemp("alone")
    return {name: simulate(tables, folder / f"{name}.h5").path for name, tables in DECKS.items()}


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3, 7])
def test_results_do_not_depend_on_the_ranks(tmp_path, alone, ranks):
    cases = [{"name": name, **tables} for name, tables in DECKS.items()]
    cli(save({"case": cases}, tmp_path / "all.toml"), cwd=tmp_path, ranks=ranks)
    for name, expected in alone.items():
        assert_same_bits(tmp_path / "all" / f"{name}.h5", expected)
        assert_same_bits(tmp_path / "all" / f"{name}.h5", expected, "restart")
    with h5py.File(tmp_path / "all" / "few.h5") as file:
        assert (file.attrs["state"], file.attrs["format_version"]) == ("complete", 3)


@pytest.mark.parametrize(
    ("tables", "named"),
    [
        (deck(alpha=2.3), "noise.alpha = 2.3: must be between 0 and 2"),
        # The first particle survives the first window, so the error arises while the ranks step.
        (
            deck(
                6,
                10**7,
                1,
                {"shape": "interval", "length": 4000},
                wall={"rule": "soft", "amplitude": 1, "decay": 50},
            ),
            "wall.decay = 50",
        ),
    ],
)
def test_an_error_ends_all_ranks_and_is_printed_once(tmp_path, tables, named):
    done = cli(save(tables, tmp_path / "bad.toml"), cwd=tmp_path, ranks=3, status=2)
    assert done.stderr.count(named) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]


def test_a_wrong_option_is_reported_once(tmp_path):
    assert cli("deck.toml", "--fersh", cwd=tmp_path, ranks=3, status=2).stderr.count("--fresh") == 1


@pytest.mark.slow
def test_a_crash_on_one_rank_ends_the_others(tmp_path):
    script = """
import os, rfbm_hpc
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
if os.environ["PMI_RANK"] == "1":
    LocalEnsemble.advance = lambda self: 1 / 0
rfbm_hpc.run("long.toml")
"""
    save(deck(4, 2**36), tmp_path / "long.toml")
    done = subprocess.run(
        [MPIRUN, "-n", "2", sys.executable, "-c", script],
        cwd=tmp_path,
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode not in (0, 75)
    assert "ZeroDivisionError" in done.stderr


@pytest.mark.slow
def test_a_slow_rank_hands_its_particles_on(tmp_path):
    """Rank 1 takes longer than a round for a window, as if its particles lived far longer.

    The ranks also give `run` different options, which must not put them out of step.
    """
    script = """
import os, time, rfbm_hpc
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
advance, windows, rank = LocalEnsemble.advance, [], int(os.environ["PMI_RANK"])
def counted(self):
    windows.append(time.sleep(0.2 * rank))
    advance(self)
LocalEnsemble.advance = counted
rfbm_hpc.run("uneven.toml", quiet=rank > 0, fresh=rank == 0)
os.write(1, b"%d " % len(windows))
"""
    tables = deck(400, 1000, noise={"method": "stream"}, wall={"rule": "elastic"})  # one at a time
    save(tables, tmp_path / "uneven.toml")
    printed = subprocess.check_output(
        [MPIRUN, "-n", "2", sys.executable, "-c", script],
        cwd=tmp_path,
        env=ENVIRONMENT,
        timeout=280,
    )
    slow, fast = sorted(map(int, printed.split()))
    assert slow + fast == 400
    assert slow < 100
    assert_same_bits(tmp_path / "uneven.h5", simulate(tables, tmp_path / "alone.h5").path)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, 2])
def test_a_launcher_with_pmix_runs_one_process_or_is_named_as_wrong(tmp_path, ranks):
    """These are the variables of a task where SLURM's default is PMIx, which this MPICH lacks."""
    save(deck(), tmp_path / "d.toml")
    task = {"PMIX_NAMESPACE": "slurm.pmix.7.0", "PMIX_RANK": "0", "SLURM_PROCID": "0"}
    done = cli("d.toml", cwd=tmp_path, ranks=ranks, env={**task, "SLURM_STEP_NUM_TASKS": "1"})
    assert f"on {ranks or 1} rank" in done.stderr
    done = cli("d.toml", cwd=tmp_path, env={**task, "SLURM_STEP_NUM_TASKS": "4"}, status=2)
    assert "does not match the MPI library" in done.stderr


def test_a_flipped_atlas_and_its_bins_are_not_pickled_to_every_rank(tmp_path):
    labels = np.zeros((160, 128, 128), np.uint8)
    labels[2:90, 2:-2, 2:-2], labels[90:-2, 2:-2, 2:-2] = 1, 2
    image = nibabel.Nifti1Image(labels, np.diag([-1.0, 1, -1, 1]))
    image.header.set_xyzt_units("mm")
    nibabel.save(image, tmp_path / "atlas.nii")
    domain = {"shape": "mask", "file": "atlas.nii", "frame": "file", "unit": "mm", "labels": [1, 2]}
    tables = deck(domain=domain, noise={"sigma": 1}, measure={"regions": {}, "grid": {"bins": 8}})
    case = Deck(save(tables, tmp_path / "d.toml")).case(0)
    stream, arrays = pickle_apart(case)
    assert len(stream) < labels.nbytes / 20
    assert sum(array.nbytes for array in arrays) >= labels.nbytes


@pytest.mark.slow
def test_only_rank_0_writes_in_the_cache_of_kernels(tmp_path):
    script = """
import os, sys, rfbm_hpc.api
from numba.core import event
written = []
def watch(name, details):
    if name == "os.mkdir" or (name == "open" and details[2] & (os.O_WRONLY | os.O_RDWR)):
        written.append(str(details[0]))
sys.addaudithook(watch)
with event.install_recorder("numba:compile") as compilations:
    rfbm_hpc.run("d.toml", quiet=True)
if os.environ["PMI_RANK"] == "1":
    written = [path for path in written if "__pycache__" not in path and path != os.devnull]
    print(written, len(compilations.buffer))
"""
    save(deck(400), tmp_path / "d.toml")
    command = [MPIRUN, "-n", "2", sys.executable, "-c", script]
    printed = subprocess.check_output(command, cwd=tmp_path, env=ENVIRONMENT, timeout=280)
    assert printed == b"[] 0\n"
