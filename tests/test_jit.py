import ast
import shutil
import subprocess
import sys
from collections import Counter

import pytest

from support import ENVIRONMENT, ROOT


def test_named_tuples_have_unique_names():
    """Numba would give two of one name and fields the same compiled methods."""
    names = Counter(
        node.name
        for source in (ROOT / "rfbm_hpc").rglob("*.py")
        for node in ast.walk(ast.parse(source.read_text()))
        if isinstance(node, ast.ClassDef) and "NamedTuple" in map(ast.unparse, node.bases)
    )
    assert max(names.values()) == 1, names.most_common(1)


def python(script, **options):
    return subprocess.check_output(
        [sys.executable, "-c", script], text=True, timeout=100, **options
    )


def test_an_edit_to_any_compiled_code_changes_the_cache(tmp_path):
    package = shutil.copytree(ROOT / "rfbm_hpc", tmp_path / "rfbm_hpc")
    compiled = [
        s
        for s in package.rglob("*.py")
        if any(
            f"@{d}\n" in s.read_text()
            for d in ("kernel", "inlined", "jitted", "compiled", "traced")
        )
    ]
    script = f"""
import pathlib, rfbm_hpc.jit.cache as cache
for source in {list(map(str, compiled))}:
    pathlib.Path(source).write_text(pathlib.Path(source).read_text() + "\\n")
    print(cache.cache_folder.__wrapped__())
"""
    folders = python(
        script, cwd=tmp_path, env={**ENVIRONMENT, "NUMBA_CACHE_DIR": str(tmp_path)}
    ).split()
    assert len(set(folders)) == len(compiled) > 10


def test_a_rank_without_particles_imports_nothing_heavy():
    loaded = python(
        "import sys, rfbm_hpc.cli.run, rfbm_hpc.engine.job; print(*sys.modules)", env=ENVIRONMENT
    )
    assert not {
        "numba",
        "scipy",
        "pyfftw",
        "matplotlib",
        "xarray",
        "shapely",
        "PIL",
        "mpi4py.MPI",
    } & set(loaded.split())


@pytest.mark.slow
def test_each_kernel_is_cached_under_its_own_types_and_survives_damage(tmp_path):
    """There is no shared index for two jobs to race on."""
    script = """
import numpy as np, rfbm_hpc.jit as jit
from rfbm_hpc.noise.source import _to_binary
for dtype in (np.float32, np.float64):
    _to_binary(values := np.array([-3, 2], dtype))
    assert values.tolist() == [-1, 1]
print(sum(jit._dispatcher(_to_binary.__wrapped__).stats.cache_hits.values()))
"""
    environment = {**ENVIRONMENT, "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(script, env=environment) == "0\n"
    first, _ = (path for path in tmp_path.rglob("*") if path.is_file())
    first.write_bytes(first.read_bytes()[:100])
    assert python(script, env=environment) == "1\n"


SIDE_BY_SIDE = """
import signal, time, numpy as np, rfbm_hpc.jit as jit
from rfbm_hpc.noise.source import _to_binary
compilers, values = jit.Compilers(1), np.array([-3, 2], np.float32)
with jit.side_by_side(compilers):
    to_binary = jit.bound(_to_binary, values, later=())
    while compilers._waiting:  # until the other process has taken the job
        time.sleep(0.01)
    {meanwhile}
to_binary()
assert values.tolist() == [-1, 1] and compilers._processes[0].poll() is not None
print(sum(jit._dispatcher(_to_binary.__wrapped__).stats.cache_hits.values()))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("meanwhile", "loaded"),
    [
        ("pass", "1\n"),
        ("compilers._processes[0].kill()", "0\n"),
        (
            "compilers._processes[0].send_signal(signal.SIGSTOP); jit.compilers._PATIENCE = 0.1",
            "0\n",
        ),
    ],
    ids=["well", "dies", "stalls"],
)
def test_another_process_compiles_a_kernel_and_may_fail(tmp_path, meanwhile, loaded):
    environment = {**ENVIRONMENT, "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(SIDE_BY_SIDE.format(meanwhile=meanwhile), env=environment) == loaded


@pytest.mark.slow
def test_a_users_own_numba_functions_still_work(tmp_path):
    script = """
import numba, numpy as np
from rfbm_hpc.noise.source import _look_up
_look_up(np.ones(1, np.float32), np.zeros(10**6))  # It calls min, as the user's function does.
print(numba.njit(lambda a, b: np.full(2, min(a, b)).sum())(1.5, 2.0))
"""
    assert python(script, env={**ENVIRONMENT, "NUMBA_CACHE_DIR": str(tmp_path)}) == "3.0\n"
