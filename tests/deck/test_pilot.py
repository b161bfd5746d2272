"""The pilot: time steps that are refused or reported, and default ranges that hold the samples."""

import math
import re

import h5py
import numpy as np
import pytest

import rfbm_hpc
from rfbm_hpc.deck import pilot
from rfbm_hpc.deck.advice import warnings
from rfbm_hpc.deck.case import DeckError
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.store.merge import merge
from support import assert_within_errors, cli, deck, save

FREE, LINE = {"shape": "free"}, {"shape": "interval", "length": 100}
LANGEVIN = {"kind": "langevin"}
LAST = {"moments": {"times": "100%"}}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def well(stiffness, power, **more):
    return {"potential": {"stiffness": stiffness, "power": power}, **more}


def with_pore(radius, **keys):
    patch = {"name": "pore", "center": [10, 0], "radius": radius, "rule": "absorbing"}
    disk = {"shape": "disk", "radius": 10}
    return deck(64, 2**16, 1, disk, wall={"rule": "elastic", "patch": [patch]}, **keys)


def piloted(tables):
    return pilot.piloted(Deck(tables).case(0))


def advised_dt(tables, problem):
    with pytest.raises(DeckError, match=problem) as refusal:
        Deck(tables).validate([0])
    return float(re.search(r"Set noise\.dt = ([\d.e-]*\d)", str(refusal.value))[1])


QUARTIC = math.sqrt(2) * math.gamma(3 / 4) / math.gamma(1 / 4)


@pytest.mark.parametrize(
    ("tables", "problem", "quantity", "exact"),
    [
        ({"domain": LINE, "force": well(1, 4)}, "unstable", "mean_square", QUARTIC),
        ({"domain": FREE, "force": well(1, 2)}, "too high", "mean_square", 0.5),
        pytest.param(
            {"domain": LINE, "force": {"formula": "-x^3"}},
            "unstable in force.formula",
            "mean_square",
            QUARTIC,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"domain": FREE, "force": well(1, 2), "dynamics": LANGEVIN},
            "velocity",
            "velocity_square",
            1,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_default_step_is_refused_with_one_that_gives_the_right_value(
    tables, problem, quantity, exact
):
    dt = advised_dt(deck(20_000, 1024, 1, **tables, measure=LAST), problem)
    followed = deck(20_000, 1024, 1, **tables, measure=LAST, noise={"dt": dt})
    assert not warnings(piloted(followed))
    moments = rfbm_hpc.run(followed, quiet=True)["moments"]
    allowed = 0.05 * exact + 3 * moments[f"{quantity}_error"].item()
    assert abs(moments[quantity].item() - exact) < allowed


@pytest.mark.parametrize("noise", [{"dt": 0.2}, {"sigma": 1}])
def test_the_users_own_step_runs_and_its_bias_is_reported(noise, capsys):
    """In a harmonic well the explicit step raises the variance by 1/(1 − k·dt/2)."""
    stiffness = 0.2 / noise.get("dt", 1)
    result = rfbm_hpc.run(deck(64, 4096, 1, FREE, noise=noise, force=well(stiffness, 2)))
    assert re.search(r"warning: noise\.dt: .* about 1[0-2]% too high", capsys.readouterr().err)
    with h5py.File(result.path) as file:
        assert file.attrs["time_step_bias"] == pytest.approx(1 / 0.9 - 1, abs=0.01)


@pytest.mark.parametrize(
    ("tables", "longest"),
    [
        ({"noise": {"dt": 2.5}}, 0.1),  # The bias is dt/2.
        pytest.param(
            {"noise": {"dt": 3}, "dynamics": LANGEVIN}, 0.44, marks=pytest.mark.slow
        ),  # dt²/4
    ],
)
def test_an_unstable_step_is_refused_although_the_user_chose_it_and_walls_hide_it(tables, longest):
    assert advised_dt(deck(64, 4096, 1, LINE, force=well(1, 2), **tables), "unstable") < longest


def test_a_shallow_well_runs_with_a_step_that_resolves_it():
    tables = deck(64, 2**16, 1.6, FREE, noise={"K": 1, "dt": 0.001}, force=well(0.9, 0.9))
    assert abs(piloted(tables).time_step_bias) < 0.01


@pytest.mark.parametrize("wall", [{}, {"rule": "soft", "amplitude": 0.5, "decay": 0.2}])
def test_what_steps_do_at_walls_is_not_held_against_them(wall):
    narrow = {"shape": "interval", "length": 5}
    assert (
        abs(piloted(deck(64, 4096, 1, narrow, wall=wall, force=well(0.01, 2))).time_step_bias)
        < 0.01
    )


@pytest.mark.parametrize(
    "tables",
    [{}, {"force": {"drift": 0.5}}, {"wall": {"rule": "absorbing"}}, {"domain": FREE}],
)
def test_a_plain_deck_walks_no_pilot(tables, monkeypatch):
    monkeypatch.setattr("rfbm_hpc.stepping.pilot.NoiseSource", None)
    assert piloted(deck(**tables)).time_step_bias is None


def test_the_finding_is_the_same_for_any_seed_and_number_of_particles():
    biases = set()
    for particles, seed in [(1, 1), (10**6, 77)]:
        pilot._findings.clear()
        tables = deck(particles, 4096, 1.3, FREE, run={"seed": seed}, force=well(0.04, 2))
        biases.add(piloted(tables).time_step_bias)
    assert len(biases) == 1
    assert biases.pop() > 0


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0.1, 1e-4])
def test_a_pore_that_steps_miss_is_refused_or_reported(radius):
    dt = advised_dt(with_pore(radius), "do not resolve the patch 'pore'")
    assert math.sqrt(dt) < radius / 3
    assert "several times too high" in warnings(piloted(with_pore(radius, noise={"sigma": 1})))[0]


@pytest.mark.slow
def test_the_step_advised_for_a_pore_gives_the_exit_time_of_the_continuum():
    """From the centre of a disk it is (R²/K)·(ln(2/ε) + ¼) for a short arc of half angle ε.

    See Singer, Schuss and Holcman, arXiv:math-ph/0412050.
    """
    dt = advised_dt(with_pore(2), "do not resolve")
    more = {"run.particles": 3000, "run.steps": round(8000 / dt)}
    tables = with_pore(2, noise={"dt": dt}, measure={"exits": {}})
    exits = rfbm_hpc.run(tables, overrides=more, quiet=True)["exits"]
    exact = 200 * (math.log(2 / 0.2) + 0.25)
    assert abs(exits.mean_time - exact) < 0.05 * exact + 3 * exits.mean_time_error


@pytest.mark.slow
def test_a_channel_on_the_way_out_is_checked_too():
    def chambers(width):
        lower = [[-6, -3], [-1, -3], [-1, -width / 2], [1, -width / 2], [1, -3], [6, -3]]
        vertices = [*lower, *([x, -y] for x, y in reversed(lower))]
        way_out = {"name": "out", "center": [9, 0], "radius": 6, "rule": "absorbing"}
        domain = {"shape": "polygon", "vertices": vertices}
        return deck(64, 4096, 1, domain, wall={"patch": [way_out]}, start={"position": [-3, 0]})

    assert advised_dt(chambers(0.3), "the mean exit time") < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "verb"), [(2, "run"), (None, "check"), (None, "submit")])
def test_every_verb_refuses_before_anything_is_written(ranks, verb, tmp_path):
    tables = deck(
        64, 1024, 1, LINE, force=well(1, 4), sweep={"force.potential.stiffness": [1e-4, 1]}
    )
    more = ["--dry-run", "--ranks", 1, "--time", "1h"] if verb == "submit" else []
    done = cli(
        verb, save(tables, tmp_path / "stiff.toml"), *more, cwd=tmp_path, ranks=ranks, status=2
    )
    assert done.stderr.count("unstable") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["stiff.toml"]


OFF_CENTRE = {"domain": FREE, "force": well(0.01, 2, drift=1)}
SHALLOW = {"domain": FREE, "force": well(1.25, 1.25), "noise": {"K": 1, "dt": 0.04}}


@pytest.mark.parametrize(
    ("alpha", "steps", "tables", "measure"),
    [
        (1, 4096, OFF_CENTRE, {"grid": {}}),
        (1, 4096, OFF_CENTRE, {"grid": {"times": [10, 100, 1000]}}),
        pytest.param(1, 4096, OFF_CENTRE, {"radial": {"spacing": "log"}}, marks=pytest.mark.slow),
        pytest.param(1.8, 2**14, SHALLOW, {"grid": {}}, marks=pytest.mark.slow),
        pytest.param(  # it takes far longer to settle than one walk of the pilot
            1, 2**18, {"domain": FREE, "force": well(2e-5, 2, drift=0.04)}, {"grid": {}},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            1, 4096, {"domain": FREE, "force": {"formula": "20*cos(t/100)"}},
            {"displacements": {"lags": [1, 8]}}, marks=pytest.mark.slow,
        ),
    ],
)  # fmt: skip
def test_a_default_range_holds_the_samples(alpha, steps, tables, measure):
    particles, (name,) = 2**25 // steps // 8, measure
    tables = deck(particles, steps, alpha, **tables, measure=measure)
    assert "range" in piloted(tables).settings["measure"][name]  # the formula alone would miss
    found = rfbm_hpc.run(tables, quiet=True)[name]
    assert (found.outside <= 1e-3).all()
    assert np.count_nonzero(found.counts) > found.counts.size / 10


def test_a_range_that_holds_the_samples_or_is_the_users_stays():
    centred = deck(64, 4096, 1, FREE, force=well(0.01, 2))
    assert "range" not in piloted(centred).settings["measure"]["grid"]
    own = deck(64, 4096, 1, **OFF_CENTRE, measure={"grid": {"range": [-5, 5]}})
    assert piloted(own).settings["measure"]["grid"]["range"] == [[-5, 5]]


@pytest.mark.slow
def test_runs_with_the_pilots_range_merge_and_keep_it_when_they_grow(tmp_path):
    def run(name, particles=64, steps=256, seed=1):
        tables = deck(
            particles, steps, 1, **OFF_CENTRE, run={"seed": seed}, noise={"method": "stream"}
        )
        return rfbm_hpc.run(tables, output=f"{name}.h5", quiet=True)

    first, second = run("first"), run("second", particles=100, seed=2)
    assert merge([first.path, second.path], tmp_path / "both.h5", False, print) == 164
    edges, before = first["grid"].edges_x.values, first.path.read_bytes()
    assert run("first").path.read_bytes() == before
    longer, at_once = run("first", 128, 512), run("third", 128, 512)
    np.testing.assert_array_equal(longer["grid"].edges_x, edges)
    assert not np.array_equal(at_once["grid"].edges_x, edges)
    moments = longer["moments"].isel(step=-1, axis=0)
    assert_within_errors(moments["mean"], 100 * (1 - 0.99**512), moments.mean_error)
