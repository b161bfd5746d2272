"""Stopping a run part of the way, in this process or by killing real ones, and going on."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import rfbm_hpc
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.stepping.particles import ParticleRange
from rfbm_hpc.store.communicator import Communicator
from rfbm_hpc.store.layout import Provenance
from rfbm_hpc.store.lease import _start_time
from rfbm_hpc.store.write import write_result
from support import ENVIRONMENT, MPIRUN, assert_same_bits, simulate

# Runs the program, but keeps its main thread for a minute inside one call, where Python can run no
# signal handler. The last argument says when: "importing" or "compiling".
STUCK = """
import ctypes, os, pathlib, runpy, signal, sys
def stuck(*_):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM, signal.SIGUSR1])
    pathlib.Path(f"stuck{os.environ.get('PMI_RANK', 0)}").touch()
    ctypes.CDLL(None).sleep(60)
    os._exit(99)
if sys.argv.pop() == "importing":
    sys.addaudithook(lambda event, details: event == "import" and details[0] == "click" and stuck())
else:
    from rfbm_hpc.engine.local_ensemble import LocalEnsemble
    LocalEnsemble.load_kernels = stuck
runpy.run_module("rfbm_hpc", run_name="__main__")
"""


def paced(seconds):
    """A script that runs the program, but takes at least this long for each particle.

    A test can then stop the run part of the way, however fast the machine is.
    """
    return f"""
import gc, runpy, time
gc.set_threshold(50_000)  # as the command does before its imports
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
advance = LocalEnsemble.advance
def slowly(ensemble):
    before = ensemble.work_done
    advance(ensemble)
    time.sleep({seconds} * (ensemble.work_done - before))
LocalEnsemble.advance = slowly
runpy.run_module("rfbm_hpc", run_name="__main__")
"""


def run(tables, path, **overrides):
    return rfbm_hpc.run(
        tables,
        output=path,
        quiet=True,
        overrides={k.replace("__", "."): v for k, v in overrides.items()},
    )


def interrupted(tables, path, windows=7, window=333):
    case = Deck(tables).case(0)
    for plan in case.plans.values():
        plan.prepare()
    ensemble = LocalEnsemble(case, window)
    ensemble.add([ParticleRange(0, case.run.particles)])
    for _ in range(windows):
        ensemble.advance()
    provenance = Provenance("", case.source.inputs.contents)
    write_result(path, case, ensemble.tallies, ensemble.particles(), provenance, Communicator())


def assert_as_if_at_once(path, tables, **overrides):
    settings = [(key.replace("__", "."), value) for key, value in overrides.items()]
    assert_same_bits(path, simulate(tables, path.with_name("at_once.h5"), settings=settings).path)


@contextlib.contextmanager
def running(folder, *arguments, ranks=None, script=None):
    """Start the program, or a script in its place, and kill it at the end of the block."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks else []
    program = ["-c", script] if script else ["-m", "rfbm_hpc"]
    with subprocess.Popen(
        [*launcher, sys.executable, *program, *map(str, arguments)],
        cwd=folder,
        env=ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            kill(process)


def family(pid):
    children = []
    with contextlib.suppress(OSError), open(f"/proc/{pid}/task/{pid}/children") as listing:  # noqa: PTH123
        children = listing.read().split()
    return [*(member for child in children for member in family(int(child))), pid]


def send(number, pids):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def kill(process):
    """SIGKILL the ranks, then the launcher, and wait until all are dead."""
    if process.poll() is None:
        send(signal.SIGKILL, members := family(process.pid))
        process.wait()
        while any(map(_start_time, members)):
            time.sleep(0.001)


def wait_for(condition, process):
    """The test's own time limit ends this."""
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.001)
