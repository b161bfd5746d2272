"""Runs that are killed, signalled or out of time, in real processes."""

import contextlib
import random
import resource
import signal
import subprocess
import time

import pytest

from restarts import STUCK, family, paced, running, send, wait_for
from rfbm_hpc import RfbmError, open_result, run
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from support import ENVIRONMENT, assert_same_bits, cli, command, deck, save, simulate

ENDLESS = deck(3, 2**36, run={"checkpoint_every": "0.2s"})


def killable(length, steps, measure=(), **tables):
    measure = {"moments": {}, "grid": {"bins": 20000, "window": [0, "100%"]}, **dict(measure)}
    domain = {"shape": "interval", "length": length}
    return deck(7, steps, 1.6, domain, run={"checkpoint_every": "0.05s"}, measure=measure, **tables)


def over_lags(longest):
    return {kind: {"lags": [1000, longest]} for kind in ("time_average", "displacements")}


PATHS = {"trajectories": {"every": 10**5}}
SNAPSHOTS = {"kind": "wall_distance", "times": [0, 1000, 77_777], "average": "50%"}
WEIGHTED = {"wall_distance": {}, "snapshots": SNAPSHOTS}
STUCK_WALLS = {"rule": "stuck"}
KILLED = {  # how many times each deck is killed
    "time averages": (5, killable(1e6, 2**23, PATHS | over_lags(6 * 10**6))),
    "abreast": (3, killable(1e3, 2**23)),
    "adaptive": (3, killable(1e9, 2**44, WEIGHTED, wall=STUCK_WALLS, adaptive={"tolerance": 0.01})),
    "adaptive, exact": (3, killable(1e6, 2**28, WEIGHTED, adaptive={})),
    "Langevin": (
        3,
        killable(
            10, 2**22, over_lags(25 * 10**5), noise={"dt": 0.02}, dynamics={"kind": "langevin"}
        ),
    ),
}


def stamp(path):
    with contextlib.suppress(FileNotFoundError):
        return path.stat().st_mtime_ns


def wait_for_progress(process, result, fraction):
    """Wait for a new checkpoint that holds at least this fraction of the steps."""
    while True:
        wait_for(lambda before=stamp(result): stamp(result) != before, process)  # noqa: B008
        with open_result(result) as checkpoint:
            if checkpoint.fraction >= fraction:
                return


def freeze_inside_a_write(process, draft, chance):
    """Suspend the ranks at a random moment while they write a checkpoint."""
    members = family(process.pid)[:-1]
    while True:
        wait_for(draft.exists, process)
        time.sleep(chance.uniform(0, 0.03))
        send(signal.SIGSTOP, members)
        if draft.exists():
            return
        send(signal.SIGCONT, members)


@pytest.mark.slow
@pytest.mark.parametrize("name", KILLED)
def test_kills_change_no_bit(tmp_path, name):
    kills, tables = KILLED[name]
    path = save(tables, tmp_path / "run.toml")
    result, chance, fractions = tmp_path / "run.h5", random.Random(1), []
    for attempt in range(kills):
        ranks = [2, 3, 1][attempt % 3]
        with running(tmp_path, path, ranks=ranks, script=paced(0.5)) as process:
            wait_for_progress(process, result, 0.04 * (attempt + 1))
            if attempt % 2:
                freeze_inside_a_write(process, tmp_path / "run.h5.writing", chance)
            else:
                time.sleep(chance.uniform(0, 0.1))
        fractions.append(open_result(result).fraction)
    assert fractions == sorted(set(fractions))
    assert fractions[-1] < 1
    run(path, output=result, overrides={"run.checkpoint_every": "1h"}, quiet=True)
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
    stopped = open_result(tmp_path / "run.h5")
    assert stopped.state == "partial"
    assert stopped.fraction > held.fraction


@pytest.mark.parametrize(
    ("stage", "number", "ranks"),
    [
        ("importing", signal.SIGUSR1, None),
        ("importing", signal.SIGUSR1, 2),
        ("compiling", signal.SIGTERM, None),
        pytest.param("compiling", signal.SIGUSR1, 2, marks=pytest.mark.slow),
    ],
)
def test_a_signal_before_the_first_step_ends_the_run_at_once(tmp_path, stage, number, ranks):
    simulate(deck(), tmp_path / "run.h5").close()
    before = (tmp_path / "run.h5").read_bytes()
    save(ENDLESS, tmp_path / "run.toml")
    with running(tmp_path, "run.toml", "--fresh", stage, ranks=ranks, script=STUCK) as process:
        for rank in range(ranks if ranks and stage == "importing" else 1):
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
    killed = stamp(tmp_path / "run.h5")
    with running(tmp_path, "run.toml") as second:
        wait_for(lambda: stamp(tmp_path / "run.h5") != killed, second)
        (other := tmp_path / "other.lease").write_text('{"token": "of a run that took over"}')
        other.replace(tmp_path / "run.h5.lease")  # Renewing the old lease cannot undo this.
        assert second.wait() == 1
        assert "taken over" in second.stderr.read()


@pytest.mark.slow
def test_the_walltime_stops_a_run_that_the_same_command_continues(tmp_path):
    """A walltime that is too short for a step is an error, so that the job is not requeued.

    That start also shows how long a walltime this machine needs.
    """
    save(ENDLESS, tmp_path / "run.toml")
    simulate(deck(1, 2**17))  # so that the walltime is not spent compiling
    began = time.monotonic()
    refused = cli("run.toml", "--walltime", "0.1s", cwd=tmp_path, ranks=2, status=2)
    assert "run.walltime" in refused.stderr
    seconds, fractions = time.monotonic() - began + 1.5, [0]
    while len(fractions) < 3:
        done = cli("run.toml", "--walltime", f"{seconds:.1f}s", cwd=tmp_path, ranks=2, status=None)
        if "no time for any step" in done.stderr and seconds < 60:  # The machine has become busier.
            seconds *= 2
            continue
        assert done.returncode == 75, done.stderr
        fractions.append(open_result(tmp_path / "run.h5").fraction)
    assert fractions[0] < fractions[1] < fractions[2]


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
