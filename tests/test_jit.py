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
