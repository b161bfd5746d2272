"""What the tests share: running a deck in this process, or as a user would."""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.stepping.particles import ParticleRange
from rfbm_hpc.store.communicator import Communicator
from rfbm_hpc.store.layout import Provenance
from rfbm_hpc.store.result import Result
from rfbm_hpc.store.write import write_result

ROOT = Path(__file__).parent.parent
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
# Copied before any test starts MPI in this process, which would confuse a later mpirun.
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT), "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
INTERVAL = {"shape": "interval", "length": 100}


def deck(particles=64, steps=256, alpha=1.6, domain=INTERVAL, *, run=(), noise=(), **tables):
    """A deck as a dict. `run` and `noise` add keys to those tables.

    Very many short walks between absorbing walls get circulant noise, which starts far quicker
    than their default.
    """
    many_and_short = isinstance(particles, int) and particles >= 2000 and steps in range(2**14 + 1)
    if many_and_short and "absorbing" in str(tables.get("wall")) and "adaptive" not in tables:
        noise = {"method": "circulant", **dict(noise)}
    return {
        "run": {"particles": particles, "steps": steps, **dict(run)},
        "noise": {"alpha": alpha, **dict(noise)},
        "domain": domain,
        **tables,
    }


def simulate(source, path=None, *, settings=(), case=0, **options):
    """Run a deck (a dict or a path) in this process, without MPI, and return its Result."""
    found = Deck(source, settings)
    inputs = found.inputs(case)
    built = found.case(case, inputs)
    for plan in built.plans.values():
        plan.prepare()
    ensemble = LocalEnsemble(built, **options)
    ensemble.add([ParticleRange(0, built.run.particles)])
    while ensemble.busy:
        ensemble.advance()
    with tempfile.TemporaryDirectory() as folder:
        path = path or Path(folder, "result.h5")
        provenance = Provenance(found.text, inputs.contents)
        write_result(
            path, built, ensemble.tallies, ensemble.particles(), provenance, Communicator()
        )
        return Result(path)


def toml(value, top=True):
    """A deck's dict as TOML."""
    if isinstance(value, dict):
        pairs = [f"{toml(key)} = {toml(item, top=False)}" for key, item in value.items()]
        return "\n".join(pairs) + "\n" if top else "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(toml(item, top=False) for item in value) + "]"
    if isinstance(value, str):
        return (
            '"'
            + "".join(
                c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in value
            )
            + '"'
        )
    return str(value).lower()


def save(tables, path):
    path.write_text(toml(tables))
    return path


def command(*arguments, ranks=None):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, "-m", "rfbm_hpc", *map(str, arguments)]


def cli(*arguments, cwd, ranks=None, status=0, env=(), timeout=200, **options):
    """Run the program in its own process, under a real mpirun if `ranks` is given."""
    done = subprocess.run(
        command(*arguments, ranks=ranks),
        cwd=cwd,
        env={**ENVIRONMENT, **dict(env)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert status is None or done.returncode == status, (done.returncode, done.stderr)
    return done


def cli_in_2_gb(*arguments, cwd):
    """A command that must refuse its input."""

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)

    return cli(*arguments, cwd=cwd, status=2, preexec_fn=cap)


def datasets(path, group="measure"):
    found = {}
    with h5py.File(path, "r") as file:
        file[group].visititems(
            lambda name, item: (
                found.update({name: item[()]}) if isinstance(item, h5py.Dataset) else None
            )
        )
    return found


def assert_same_bits(first, second, group="measure"):
    ours, theirs = datasets(first, group), datasets(second, group)
    assert ours
    assert ours.keys() == theirs.keys()
    for name, values in ours.items():
        if values.dtype.kind == "O":
            assert values.tolist() == theirs[name].tolist(), name
        else:
            assert (values.shape, values.tobytes()) == (
                theirs[name].shape,
                theirs[name].tobytes(),
            ), name


def assert_within_errors(value, expected, error, errors=4.5):
    """With 32 batches, 4.5 errors are exceeded by chance about once in 10^4 comparisons."""
    value, error = np.asarray(value), np.asarray(error)
    assert value.size
    deviation = np.abs(value - expected) / error
    assert (deviation < errors).all(), (
        f"{np.max(deviation):.2f} errors off: {value} against {expected}"
    )
