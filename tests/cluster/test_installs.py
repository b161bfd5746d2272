"""The package as it was installed, away from the checkout."""

import pytest

from support import deck, save

pytestmark = [pytest.mark.cluster, pytest.mark.xdist_group("others")]

READ_ONLY = """
for place in "$PREFIX" "$HOME"; do
    mount --bind "$place" "$place" && mount -o remount,bind,ro "$place" || exit 99
done
unset PYTHONPATH XDG_CACHE_HOME XDG_CONFIG_HOME NUMBA_CACHE_DIR MPLCONFIGDIR
exec "$@"
"""


@pytest.mark.parametrize(
    ("name", "python", "launcher"),
    [("openmpi", "3.11", "mpirun"), ("newest", "3.14", "srun --mpi=pmi2")],
)
def test_it_works_from_a_read_only_place(
    request, tmp_path, tmp_path_factory, name, python, launcher
):
    install = request.getfixturevalue(name)
    prefix = install.python.parent.parent
    places = {key: str(tmp_path_factory.mktemp(key)) for key in ("HOME", "TMPDIR")}

    def run(*command):
        private = ["unshare", "--mount", "sh", "-c", READ_ONLY, "sh"]
        env = {"PREFIX": str(prefix), **places}
        return install.shell([*private, *command], cwd=tmp_path, env=env).stdout

    where = run(install.python, "-c", "import rfbm_hpc; print(rfbm_hpc.__file__)")
    assert where.startswith(f"{prefix}/lib/python{python}/site-packages/")
    save(deck(), tmp_path / "d.toml")
    program = prefix / "bin/rfbm-hpc"
    script = run(program, "submit", "d.toml", "--ranks=2", "--time=1h", "--dry-run")
    assert f"\npython={prefix}/bin/python" in script
    assert f"{launcher})\n" in script
    run(*install.command("d.toml", ranks=2))
    run(program, "plot", "d.h5", "--output", "figures")
    figures = list(tmp_path.glob("figures/*.png"))
    assert figures
    assert all(figure.read_bytes().startswith(b"\x89PNG") for figure in figures)
