"""Runs that are killed, signalled or out of time, in real processes."""

import contextlib
import json
import random
import resource
import signal
import subprocess
import sys
import time

import pytest

from restarts import STUCK, family, kill, running, wait_for
from rfbm_hpc import RfbmError, open_result, run
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from support import ENVIRONMENT, MPIRUN, assert_same_bits, cli, command, deck, save, simulate

ENDLESS = deck(3, 2**36, run={"checkpoint_every": "0.2s"})


def status(folder, name):
    return json.loads(cli("status", name, "--json", cwd=folder).stdout)[0]


def killable(length, steps, measure=(), **tables):
    measure = {"moments": {}, "grid": {"bins": 20000, "window": [0, "100%"]}, **dict(measure)}
    domain = {"shape": "interval", "length": length}
    return deck(7, steps, 1.6, domain, run={"checkpoint_every": "0.02s"}, measure=measure, **tables)


def over_lags(longest):
    return {kind: {"lags": [1000, longest]} for kind in ("time_average", "displacements")}


PATHS = {"trajectories": {"every": 10**5}}
SNAPSHOTS = {"kind": "wall_distance", "times": [0, 1000, 77_777], "average": "50%"}
WEIGHTED = {"wall_distance": {}, "snapshots": SNAPSHOTS}
KILLED = {  # so many times
    "time averages": (8, killable(1e6, 2**26, PATHS | over_lags(5 * 10**7))),
    "abreast": (3, killable(1e3, 2**26)),
    "adaptive": (
        6,
        killable(1e9, 2**44, WEIGHTED, wall={"rule": "stuck"}, adaptive={"tolerance": 0.01}),
    ),
    "adaptive, exact": (3, killable(1e6, 2**28, WEIGHTED, adaptive={})),
    "Langevin": (
        6,
        killable(10, 2**24, over_lags(10**7), noise={"dt": 0.02}, dynamics={"kind": "langevin"}),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KILLED)
def test_kills_change_no_bit(tmp_path, name):
    kills, tables = KILLED[name]
    save(tables, tmp_path / "run.toml")
    result, draft = tmp_path / "run.h5", tmp_path / "run.h5.writing"
    chance, inside_a_write, fractions = random.Random(1), 0, []

    def stamp(path):
        with contextlib.suppress(FileNotFoundError):
            return path.stat().st_mtime_ns

    for attempt in range(kills):
        before = stamp(result)
        with running(tmp_path, "run.toml", ranks=[2, 3, 1][attempt % 3]) as process:
            wait_for(lambda: stamp(result) != before, process)  # noqa: B023
            members = family(process.pid)
            if attempt % 2:
                wait_for(draft.exists, process)
            time.sleep(chance.uniform(0, 0.02 if attempt % 2 else 0.1))
            kill(process, members)
        inside_a_write += draft.exists()
        fractions.append(open_result(result).fraction)
    assert fractions == sorted(set(fractions))
    assert fractions[-1] < 1
    assert inside_a_write >= kills // 4
    cli("run.toml", "--set", "run.checkpoint_every=1h", cwd=tmp_path, ranks=2)
    assert_same_bits(result, simulate(tables, tmp_path / "alone.h5").path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["alone.h5", "run.h5", "run.toml"]


@pytest.mark.parametrize(
    ("number", "ranks"),
    [
        (signal.SIGINT, None),
        pytest.param(signal.SIGTERM, None, marks=pytest.mark.slow),
        pytest.param(signal.SIGUSR1, 2, marks=pytest.mark.slow),
    ],
)
def test_a_signal_stops_the_run_with_a_checkpoint(tmp_path, number, ranks):
    save(ENDLESS, tmp_path / "run.toml")
    with running(tmp_path, "run.toml", ranks=ranks) as process:
        wait_for((tmp_path / "run.h5").exists, process)
        held = open_result(tmp_path / "run.h5")  # as a notebook would
        wait_for(lambda: open_result(tmp_path / "run.h5").fraction > held.fraction, process)
        process.send_signal(number)
        assert process.wait() == 75
        assert "run the same command" in process.stderr.read()
    assert held["moments"].samples[0] >= 1
    row = status(tmp_path, "run.toml")
    assert row["state"] == "partial"
    assert row["fraction"] > held.fraction


@pytest.mark.parametrize(
    ("stage", "number", "ranks"),
    [
        ("importing", signal.SIGUSR1, 1),
        ("importing", signal.SIGUSR1, 2),
        ("compiling", signal.SIGTERM, 1),
        pytest.param("compiling", signal.SIGUSR1, 2, marks=pytest.mark.slow),
    ],
)
def test_a_signal_before_the_first_step_ends_the_run_at_once(tmp_path, stage, number, ranks):
    simulate(deck(), tmp_path / "run.h5").close()
    before = (tmp_path / "run.h5").read_bytes()
    save(ENDLESS, tmp_path / "run.toml")
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    with subprocess.Popen(
        [*launcher, sys.executable, "-c", STUCK, "run.toml", "--fresh", stage],
        cwd=tmp_path,
        env=ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        for rank in range(ranks if stage == "importing" else 1):
            wait_for((tmp_path / f"stuck{rank}").exists, process)
        process.send_signal(number)
        assert process.wait() == 75
        assert process.stderr.read().count("stopped early") == (stage == "compiling")
    assert sorted(path.name for path in tmp_path.glob("run.*")) == ["run.h5", "run.toml"]
    assert (tmp_path / "run.h5").read_bytes() == before


@pytest.mark.slow
def test_a_second_run_is_refused_only_while_the_first_lives(tmp_path):
    save(ENDLESS, tmp_path / "run.toml")
    with running(tmp_path, "run.toml") as first:
        wait_for((tmp_path / "run.h5").exists, first)
        assert "another run" in cli("run.toml", "--fresh", cwd=tmp_path, status=1).stderr
        assert first.poll() is None
    killed = (tmp_path / "run.h5").stat().st_mtime_ns
    with running(tmp_path, "run.toml") as second:
        wait_for(lambda: (tmp_path / "run.h5").stat().st_mtime_ns != killed, second)
        (tmp_path / "run.h5.lease").write_text('{"token": "of a run that took over"}')
        assert second.wait() == 1
        assert "taken over" in second.stderr.read()


@pytest.mark.slow
def test_the_walltime_stops_a_run_that_the_same_command_continues(tmp_path):
    save(ENDLESS, tmp_path / "run.toml")
    simulate(deck(1, 2**17))  # so that the walltime is not spent compiling
    fractions = [0]
    for _ in range(2):
        cli("run.toml", "--walltime", "12s", cwd=tmp_path, ranks=2, status=75)
        fractions.append(status(tmp_path, "run.h5")["fraction"])
    assert fractions[0] < fractions[1] < fractions[2]


@pytest.mark.slow
def test_a_walltime_too_short_for_a_step_does_not_ask_to_be_requeued(tmp_path):
    save(ENDLESS, tmp_path / "run.toml")
    assert "run.walltime" in cli("run.toml", "--walltime", "0.1s", cwd=tmp_path, status=2).stderr


LARGE = deck(  # its checkpoints take 10 MB
    3,
    2**36,
    run={"checkpoint_every": "0.2s", "output": "disk/run.h5"},
    measure={"grid": {"bins": 2**17, "batches": 2}},
)


def test_a_result_that_cannot_fit_is_refused_before_the_first_step(tmp_path, monkeypatch):
    monkeypatch.setattr(LocalEnsemble, "advance", lambda _: pytest.fail("it took a step"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5 * 10**6, limits[1]))
    try:
        with pytest.raises(
            RfbmError, match=r"File too large\. It takes about 1\d\.?\d* MB"
        ) as caught:
            run(LARGE, output=tmp_path / "run.h5")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.exit_status == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("megabytes", "code", "files"),
    [(16, 1, []), (28, 75, ["run.h5"]), (40, 75, ["run.h5", "run.h5.previous"])],
)
def test_a_run_needs_room_for_two_checkpoints_and_uses_three(tmp_path, megabytes, code, files):
    """Mounting takes root, hence the marker."""
    save(LARGE, tmp_path / "run.toml")
    (tmp_path / "disk").mkdir()
    script = f"""
        mount -t tmpfs -o size={megabytes}m none disk
        "$@" & seen=
        while kill -0 $! && [ $(echo $seen | wc -w) -lt 4 ]; do
            stamp=$(stat -c %.Y disk/run.h5 2>/dev/null); sleep 0.1
            case "$seen" in *"$stamp") ;; *) seen="$seen $stamp" ;; esac
        done
        kill $!; wait $!; status=$?
        ls disk; exit $status
    """
    command_line = ["unshare", "-m", "bash", "-c", script, "bash", *command("run.toml")]
    done = subprocess.run(
        command_line, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=200
    )
    assert (done.returncode, done.stdout.split()) == (code, files), done.stderr
    assert ("It takes about" in done.stderr) == (code == 1)


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("squeeze", "message", "code"),
    [
        ("head -c 99M /dev/zero > disk/ballast", "No space left", 1),
        (
            "head -c 99M /dev/zero > disk/ballast; truncate -s -400K disk/ballast",
            "No space left",
            1,
        ),
        ("mount -o remount,ro disk", "Read-only", 2),
    ],
)
def test_a_full_or_read_only_disk_leaves_the_checkpoint_intact(tmp_path, squeeze, message, code):
    """Mounting takes root, hence the marker."""
    tables = deck(3, 2**17, run={"output": "disk/run.h5"})
    save(tables, tmp_path / "run.toml")
    simulate(tables, tmp_path / "before.h5")
    (tmp_path / "disk").mkdir()
    script = f"""
        mount -t tmpfs -o size=8m none disk && cp before.h5 disk/run.h5
        {squeeze}
        "$@" || exit 99
        "$@" --set run.particles=6; status=$?
        cmp before.h5 disk/run.h5 && ls disk && exit $status
    """
    done = subprocess.run(
        ["unshare", "-m", "sh", "-c", script, "sh", *command("run.toml", ranks=2)],
        cwd=tmp_path,
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == code, done.stderr
    assert message in done.stderr.split("error: ")[1]
    assert "Traceback" not in done.stderr
    assert set(done.stdout.split()) <= {"run.h5", "ballast"}
