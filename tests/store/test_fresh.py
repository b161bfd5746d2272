"""Starting again destroys no more than it must, and interrupts end what they should."""

import json
import signal

import pytest
from click.testing import CliRunner

import rfbm_hpc
from rfbm_hpc import InputError
from rfbm_hpc.cli import program
from rfbm_hpc.engine.checkpointer import Checkpointer
from rfbm_hpc.engine.rounds import CollectiveRun
from support import deck, save

SIZES = {"domain.length": [100, 200, 300]}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def signal_in(monkeypatch):
    """Send this process a signal when that method is next called."""

    def arrange(owner, name, number=signal.SIGINT):
        method = getattr(owner, name)

        def once(*arguments):
            monkeypatch.setattr(owner, name, method)
            signal.raise_signal(number)
            return method(*arguments)

        monkeypatch.setattr(owner, name, once)

    return arrange


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def verb(*arguments):
    return CliRunner().invoke(program, arguments, standalone_mode=False, catch_exceptions=False)


def states(*arguments):
    return [row["state"] for row in json.loads(verb("status", *arguments, "--json").stdout)]


def long(alpha=1.6, **tables):
    """More than one round's first advance, so that a signal leaves it partial."""
    return deck(4, 2**17, alpha, **tables)


@pytest.mark.parametrize("again", [{"fresh": True}, {"overrides": {"run.particles": 99}}])
def test_a_start_with_time_for_a_checkpoint_but_no_step_changes_nothing(here, monkeypatch, again):
    rfbm_hpc.run(deck(), quiet=True)
    before = contents(here)
    monkeypatch.setattr(CollectiveRun, "_out_of_time", lambda self: self._slowest_checkpoint > 0)
    for walltime in ("0.01s", "1h"):
        with pytest.raises(InputError, match="no time"):
            rfbm_hpc.run(deck(), walltime=walltime, **again)
    assert contents(here) == before


@pytest.mark.parametrize("walltime", [None, "1h"])
def test_an_interrupt_during_start_up_leaves_the_result(here, signal_in, walltime):
    rfbm_hpc.run(deck(), quiet=True)
    before = contents(here)
    signal_in(Checkpointer, "open")
    with pytest.raises(KeyboardInterrupt):
        rfbm_hpc.run(deck(alpha=1.2), fresh=True, walltime=walltime)
    assert contents(here) == before


@pytest.fixture
def half_replaced(here, signal_in, capsys):
    rfbm_hpc.run(save(long(sweep=SIZES), here / "s.toml"), quiet=True)
    save(long(1.2, sweep=SIZES), here / "s.toml")
    before = contents(here / "s")
    signal_in(CollectiveRun, "run", signal.SIGUSR1)
    assert list(rfbm_hpc.run("s.toml", fresh=True)) == ["length=100"]
    assert "the same command without --fresh" in capsys.readouterr().err
    assert not (here / "s" / "length=100.h5.previous").exists()  # it would be of the other deck
    assert all(contents(here / "s")[name] == before[name] for name in sorted(before)[1:])


@pytest.mark.slow
@pytest.mark.usefixtures("half_replaced")
def test_a_sweep_that_stopped_while_starting_again_goes_on(here):
    with pytest.warns(UserWarning, match="another deck"):
        assert states("s.toml") == states("s") == ["partial", "other", "other"]
    for source in ("s", "s.toml"):
        with pytest.warns(UserWarning, match="another deck") as caught:
            verb("fit", source)
        named = {str(w.message).split()[0] for w in caught if "another deck" in str(w.message)}
        assert named == {"s/length=200.h5", "s/length=300.h5"}
    results = rfbm_hpc.run("s.toml", quiet=True)
    assert [result.settings["noise"]["alpha"] for result in results.values()] == [1.2] * 3
    assert states("s.toml") == ["complete"] * 3
    assert len(contents(here / "s")) == 3


@pytest.mark.slow
@pytest.mark.usefixtures("half_replaced")
def test_only_the_deck_that_asked_may_replace_the_rest(here):
    before = (here / "s" / "length=200.h5").read_bytes()
    with pytest.raises(InputError, match="--fresh --case length=200"):
        rfbm_hpc.run(long(0.8, sweep=SIZES), output="s", case=1)
    rfbm_hpc.run(long(sweep=SIZES), output="s", case=1, quiet=True)  # the first deck is back
    with pytest.raises(InputError, match="cannot continue"):
        rfbm_hpc.run("s.toml", case=1)
    assert (here / "s" / "length=200.h5").read_bytes() == before


def test_an_edited_deck_does_not_pass_old_results_for_its_own(here):
    rfbm_hpc.run(save(deck(), here / "d.toml"), quiet=True)
    save(deck(alpha=1.2), here / "d.toml")
    assert states("d.toml") == ["other"]
    with pytest.warns(UserWarning, match=r"another deck than d.toml: noise.alpha: 1.6 -> 1.2"):
        verb("fit", "d.toml")


@pytest.mark.slow
def test_one_damaged_case_is_the_only_one_to_start_again(here):
    rfbm_hpc.run(save(deck(sweep=SIZES), here / "s.toml"), quiet=True)
    (here / "s" / "length=200.h5").write_text("junk")
    assert states("s.toml") == ["complete", "damaged", "complete"]
    with pytest.raises(InputError, match=r"--fresh --case length=200\.$"):
        rfbm_hpc.run("s.toml")
    rfbm_hpc.run("s.toml", case="length=200", fresh=True)
    assert states("s.toml") == ["complete"] * 3


def test_removing_a_result_makes_room_although_its_previous_is_left(here):
    rfbm_hpc.run(deck(), quiet=True).path.rename("result.h5.previous")
    save(deck(alpha=1.2), here / "result.toml")
    assert "#SBATCH" in verb("submit", "result.toml", "--dry-run").stdout
    assert rfbm_hpc.run("result.toml").settings["noise"]["alpha"] == 1.2
    assert set(contents(here)) == {"result.h5", "result.toml"}


@pytest.mark.slow
def test_each_result_keeps_its_own_fit_when_the_file_is_replaced():
    alphas = [0.8, 1.2, 1.6]
    results = [rfbm_hpc.run(deck(alpha=alpha), fresh=True, quiet=True) for alpha in alphas]
    assert [rfbm_hpc.fit(result, "moments")[0].theory for result in results] == alphas
    assert len(rfbm_hpc.plot(results, "grid")["grid"].axes[0].containers) == 3
    results[0].close()
    with pytest.raises(InputError, match="no longer holds"):
        rfbm_hpc.fit(results[0])


def test_a_result_is_fitted_at_the_latest_checkpoint_of_its_own_run():
    first = rfbm_hpc.run(deck(), quiet=True)
    more = rfbm_hpc.run(deck(128), quiet=True)
    assert rfbm_hpc.fit(first, "moments")[0].error == rfbm_hpc.fit(more, "moments")[0].error


@pytest.mark.slow
def test_a_replaced_sweep_is_not_taken_for_the_earlier_one():
    old, new = (
        rfbm_hpc.run(deck(alpha=a, sweep=SIZES), fresh=True, quiet=True) for a in (1.2, 1.6)
    )
    assert len(rfbm_hpc.fit(new, "moments")) == 3
    for attempt in (rfbm_hpc.fit, rfbm_hpc.plot, lambda results: results["length=100"]):
        with pytest.raises(InputError, match="no longer holds"):
            attempt(old)


@pytest.mark.parametrize(
    ("number", "ending"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_an_interrupt_saves_the_work_and_ends_a_loop_over_runs(here, signal_in, number, ending):
    signal_in(CollectiveRun, "run", number)
    signal_in(Checkpointer, "prepare", number)  # a second one does not cut the checkpoint short
    with pytest.raises(ending):
        for name in ("a.h5", "b.h5"):
            rfbm_hpc.run(long(), output=name, quiet=True)
    assert set(contents(here)) == {"a.h5"}
    assert 0 < rfbm_hpc.open_result("a.h5").fraction < 1
    assert rfbm_hpc.run(long(), output="a.h5", quiet=True).state == "complete"
