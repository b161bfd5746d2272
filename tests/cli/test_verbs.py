import json
import os
import pty
import subprocess

import pytest
from click.testing import CliRunner

from rfbm_hpc import InputError
from rfbm_hpc.cli import program
from support import ENVIRONMENT, cli, cli_in_2_gb, command, deck, save


def printed(*arguments):
    """Call a verb in this process, and return what it prints."""
    done = CliRunner().invoke(program, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


@pytest.mark.slow
def test_a_sweep_runs_its_cases_in_turn_and_skips_finished_ones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(deck(steps=512, sweep={"noise.alpha": [0.8, 1.6]}), tmp_path / "my sweep.toml")
    assert cli("run", "my sweep.toml", "--case", "1", "--quiet", cwd=tmp_path).stderr == ""
    assert json.loads(printed("status", "my sweep.toml", "--json")) == [
        {"output": "my sweep/alpha=0.8.h5", "state": "new", "fraction": 0},
        {"output": "my sweep/alpha=1.6.h5", "state": "complete", "fraction": 1},
    ]
    done = cli("my sweep.toml", cwd=tmp_path)
    assert done.stdout == ""
    assert "wrote my sweep/alpha=0.8.h5 (complete)" in done.stderr
    assert "alpha=1.6.h5 is already complete" in done.stderr
    rows = json.loads(printed("status", "my sweep.toml", "--json", "--set", "run.particles=256"))
    assert [(row["state"], row["fraction"]) for row in rows] == [("partial", 0.25)] * 2


@pytest.mark.slow
def test_check_says_what_a_deck_will_do_and_writes_no_result(tmp_path):
    done = cli("check", save(deck(10**5, 2**29), tmp_path / "big.toml"), cwd=tmp_path)
    for expected in (
        'method = "stream"',
        "crossover time   about 67 steps",
        "memory per rank",
        "file size",
        "core-hours",
    ):
        assert expected in done.stdout
    assert not (tmp_path / "big.h5").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["absent.toml"], "absent.toml"),
        (["deck.toml", "--output", "deck.toml", "--fresh"], "is an input"),
        (["stats", "deck.toml"], "nor one of run, exponent, check"),
    ],
)
def test_a_wrong_command_line_exits_with_2(tmp_path, arguments, expected):
    before = save(deck(), tmp_path / "deck.toml").read_text()
    assert expected in cli(*arguments, cwd=tmp_path, status=2).stderr
    assert (tmp_path / "deck.toml").read_text() == before


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["run", "deck.toml", "--set", "alpha"], "table.key=value"),
        (["run", "deck.toml", "--walltime", "90"], "--walltime 90"),
        (["run", "deck.toml", "--output", "."], "is not a file"),
        (["run", "deck.toml", "--output", "results/"], "results/deck.h5"),
        (["run", "deck.toml", "--set", "run.output=results/"], "results/deck.h5"),
        (["status", "absent.h5"], "absent.h5"),
        (["fit", "deck.toml"], "run it first"),
        (["plot", "axon.swc"], "is not a result"),
    ],
)
def test_a_wrong_argument_is_named(tmp_path, monkeypatch, arguments, expected):
    monkeypatch.chdir(tmp_path)
    before = save(deck(), tmp_path / "deck.toml").read_text()
    (tmp_path / "axon.swc").write_text("1 2 0 0 0 1 -1\n")
    with pytest.raises(InputError, match=expected):
        printed(*arguments)
    assert (tmp_path / "deck.toml").read_text() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "key"),
    [
        (deck(steps=2**40 + 1), "run.steps"),
        (deck(particles=2**32), "run.particles"),
        (deck(run={"seed": "2^63"}), "run.seed"),
        (deck(domain={"shape": "box", "lengths": [1] * 9}), "domain.lengths"),
        (
            deck(domain={"shape": "polygon", "vertices": [[k, k * k] for k in range(10**5 + 1)]}),
            "domain.vertices",
        ),
        (deck(sweep={"run.seed": list(range(10_001))}), "sweep"),
        (deck(steps=2**32, noise={"method": "circulant"}), "noise.method"),
        (deck(2**32 - 1, 2**40), "measure.grid.every"),
        (
            deck(domain={"shape": "disk", "radius": 9}, measure={"grid": {"bins": 50000}}),
            "measure.grid",
        ),
        (
            deck(domain={"shape": "box", "lengths": [1] * 8}, measure={"grid": {"bins": 10**7}}),
            "measure.grid.bins",
        ),
        (
            deck(10**6, 10**5, measure={"trajectories": {"particles": 10**6}}),
            "measure.trajectories",
        ),
        (deck(steps=2**40, measure={"trajectories": {"every": 1}}), "measure.trajectories.every"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_limit_is_refused_within_2_gb(tmp_path, tables, key):
    assert key in cli_in_2_gb(save(tables, tmp_path / "deck.toml"), cwd=tmp_path).stderr


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(tmp_path):
    save(deck(4, 2**24), tmp_path / "deck.toml")
    reader, terminal = pty.openpty()
    with subprocess.Popen(
        command("deck.toml"), cwd=tmp_path, env={**ENVIRONMENT, "TERM": "xterm"}, stderr=terminal
    ) as process:
        shown = b""
        while b"next:" not in shown and b"rror" not in shown:
            shown += os.read(reader, 4096)
    assert process.returncode == 0
    assert "━".encode() in shown
    assert b"steps/s, " in shown


@pytest.mark.slow
def test_check_predicts_no_crossover_under_a_formula(tmp_path):
    tables = deck(domain={"shape": "free"}, noise={"dt": 0.01}, force={"formula": "4*x - 4*x^3"})
    assert "not predicted" in printed("check", save(tables, tmp_path / "a.toml"))
