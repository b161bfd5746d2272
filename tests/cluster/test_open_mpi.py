"""Debian's Open MPI, and launchers that do not match the library."""

import pytest

from restarts import STUCK
from support import assert_same_bits, deck, save

pytestmark = [pytest.mark.cluster, pytest.mark.xdist_group("others")]


def test_it_gives_the_same_bits_as_mpich(openmpi, wheels, tmp_path):
    large = {"grid": {"bins": 2**18, "batches": 2}, "moments": {}}  # edges go by shared memory
    save(deck(50, 2**17, measure=large), tmp_path / "d.toml")
    openmpi("d.toml", cwd=tmp_path, ranks=3)
    wheels("d.toml", "-o", "mpich.h5", cwd=tmp_path, ranks=2)
    assert_same_bits(tmp_path / "d.h5", tmp_path / "mpich.h5")
    assert b'"mpi": "Open MPI' in (tmp_path / "d.h5").read_bytes()


def test_status_75_reaches_the_caller(openmpi, tmp_path):
    save(deck(4, 2**40), tmp_path / "d.toml")
    code = """if True:
        import os, signal
        from rfbm_hpc.cli import main
        from rfbm_hpc.engine.local_ensemble import LocalEnsemble
        plain = LocalEnsemble.advance
        LocalEnsemble.advance = lambda share: (os.kill(os.getpid(), signal.SIGUSR1), plain(share))
        main()"""
    done = openmpi("d.toml", cwd=tmp_path, ranks=2, program=("-c", code), status=75)
    assert done.stderr.count("stopped early") == 1
    assert openmpi("status", "d.toml", cwd=tmp_path, ranks=2).stdout.count("partial") == 1


def test_a_signal_while_rank_0_compiles_gives_status_75(openmpi, tmp_path):
    save(deck(), tmp_path / "d.toml")
    script = '"$@" & until test -e stuck0; do sleep 0.1; done; kill -USR1 $!; wait $!'
    command = openmpi.command("d.toml", "compiling", ranks=2, program=("-c", STUCK))
    done = openmpi.shell(["sh", "-c", script, "sh", *command], cwd=tmp_path, status=75)
    assert done.stderr.count("stopped early") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["d.toml", "stuck0"]


@pytest.mark.parametrize(
    ("option", "message"), [("--set=noise.alpha=3", "noise.alpha"), ("--wrong", "No such option")]
)
def test_an_error_is_printed_once_with_status_2(openmpi, tmp_path, option, message):
    save(deck(), tmp_path / "d.toml")
    done = openmpi("d.toml", option, cwd=tmp_path, ranks=3, status=2)
    assert done.stderr.count(message) == 1


@pytest.mark.parametrize("pair", [("wheels", "openmpi"), ("openmpi", "conda")])
def test_a_launcher_of_another_library_runs_nothing(request, tmp_path, pair):
    launching, launched = map(request.getfixturevalue, pair)
    save(deck(), tmp_path / "d.toml")
    command = [launching.mpirun, "-n", "2", *launched.command("d.toml")]
    done = launched.shell(command, cwd=tmp_path, status=2)
    assert done.stderr.count("does not match the MPI library") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["d.toml"]
