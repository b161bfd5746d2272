import doctest
import inspect
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rfbm_hpc
from support import ENVIRONMENT, MPIRUN, assert_same_bits, deck, save, simulate

SWEEP = deck(sweep={"noise.alpha": [0.8, 1.6]})


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def script(source, cwd, ranks=None):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks else []
    done = subprocess.run(
        [*launcher, sys.executable, "-c", source],
        cwd=cwd,
        env=ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_a_dict_and_a_path_give_the_same_result(here, capsys):
    from_dict = rfbm_hpc.run(deck(np.int64(64), 512), quiet=True)
    assert capsys.readouterr() == ("", "")
    from_path = rfbm_hpc.run(save(deck(steps=512), here / "walk.toml"))
    assert "wrote walk.h5 (complete)" in capsys.readouterr().err
    assert (from_dict.path.name, from_dict.state) == ("result.h5", "complete")
    assert list(from_path) == ["moments", "grid", "wall_distance"]
    assert from_path["grid"].identical(rfbm_hpc.open_result("result.h5")["grid"])
    assert_same_bits(from_path.path, simulate(deck(steps=512), here / "plain.h5").path)


def test_a_sweep_gives_its_results_by_name(here):
    one = rfbm_hpc.run(SWEEP, output="sweep", case=1, quiet=True)
    assert one.settings["noise"]["alpha"] == 1.6
    results = rfbm_hpc.run(SWEEP, output="sweep", quiet=True)
    alphas = {name: result.settings["noise"]["alpha"] for name, result in results.items()}
    assert alphas == {"alpha=0.8": 0.8, "alpha=1.6": 1.6}
    assert list(rfbm_hpc.open_result("sweep")) == list(results)
    assert [fit.case for fit in rfbm_hpc.fit(results, "moments")] == list(results)
    assert len(rfbm_hpc.plot(results, "grid")["grid"].axes[0].containers) == 2


def test_running_again_continues_and_a_change_needs_fresh(here):
    first = rfbm_hpc.run(deck(), quiet=True)
    more = rfbm_hpc.run(deck(), overrides={"run.particles": 128}, quiet=True)
    assert (first["moments"].samples[0], more["moments"].samples[0]) == (64, 128)
    with pytest.raises(rfbm_hpc.InputError, match=r"noise\.alpha"):
        rfbm_hpc.run(deck(128, alpha=1.2), quiet=True)
    assert rfbm_hpc.run(deck(alpha=1.2), fresh=True).settings["noise"]["alpha"] == 1.2


def test_a_bad_deck_raises_and_writes_nothing(here):
    with pytest.raises(rfbm_hpc.InputError, match=r"noise\.alpha = 2\.3"):
        rfbm_hpc.run(deck(alpha=2.3))
    assert not list(here.iterdir())


def test_run_and_plot_work_off_the_main_thread(here):
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(rfbm_hpc.run, deck(), quiet=True).result()
        figures = pool.submit(rfbm_hpc.plot, result, "grid").result()
    assert_same_bits(result.path, simulate(deck(), here / "plain.h5").path)
    assert list(figures) == ["grid"]


@pytest.mark.slow
def test_mpi_can_start_on_a_thread_that_then_ends(here):
    source = f"""
import threading, rfbm_hpc
for output in ("a.h5", "b.h5"):
    thread = threading.Thread(target=rfbm_hpc.run, args=[{deck()}], kwargs=dict(output=output))
    thread.start()
    thread.join()
"""
    assert "Traceback" not in script(source, here).stderr
    assert_same_bits(here / "a.h5", here / "b.h5")


@pytest.mark.slow
def test_under_mpirun_every_rank_gets_the_result_and_the_error(here):
    source = f"""
import json, pathlib, rfbm_hpc
from mpi4py import MPI
try:
    rfbm_hpc.run({deck(alpha=2.3)})
except rfbm_hpc.InputError as error:
    message = str(error)
results = rfbm_hpc.run({SWEEP}, output="sweep")
counts = results["alpha=1.6"]["grid"].counts.values.tolist()
pathlib.Path(f"{{MPI.COMM_WORLD.rank}}.json").write_text(json.dumps([message, counts]))
"""
    done = script(source, here, ranks=2)
    assert done.stderr.count("on 2 ranks") == 2  # once a case
    for rank in range(2):
        message, counts = json.loads((here / f"{rank}.json").read_text())
        assert "noise.alpha = 2.3" in message
        assert counts == simulate(deck())["grid"].counts.values.tolist()


@pytest.mark.slow
def test_analysis_starts_no_mpi_and_leaves_matplotlib_alone(here):
    simulate(deck(), here / "r.h5")
    source = """
import sys, rfbm_hpc
rfbm_hpc.fgn(8, alpha=1.6), rfbm_hpc.fit(rfbm_hpc.open_result("r.h5"))
assert "matplotlib" not in sys.modules
import matplotlib
matplotlib.use("svg")
matplotlib.rcParams.update({"font.size": 23, "text.usetex": True})
before = dict(matplotlib.rcParams)
rfbm_hpc.plot("r.h5", "wall_distance")["wall_distance"].savefig("figure.png")
assert dict(matplotlib.rcParams) == before
assert not {"matplotlib.pyplot", "mpi4py.MPI"} & set(sys.modules)
"""
    assert script(source, here).stderr == ""


@pytest.mark.slow
def test_the_examples_in_the_docstrings_run(here):
    """They follow on from one another."""
    names = ("run", "open_result", "fit", "plot", "paths", "fgn")
    text = "\n\n".join(inspect.getdoc(getattr(rfbm_hpc, name)) for name in names)
    examples = doctest.DocTestParser().get_doctest(text, {}, "api", None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert outcome.attempted > len(names)
    assert not outcome.failed
