"""The systematic error and the limit over sizes, on made-up data whose answer is known."""

import csv
import json
import math
import shutil

import h5py
import numpy as np
import pytest

import rfbm_hpc
from rfbm_hpc.analysis.fitting import ranges, theory
from rfbm_hpc.analysis.fitting.fits import fit_files
from rfbm_hpc.cli import program
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.store.stored import Stored
from support import deck, simulate

SIZES, KAPPA = [1e3, 1e4, 1e5], -0.6  # not the theory's −0.75


def interval(length):
    return {"shape": "interval", "length": length}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sizes")
    sweep = {"noise.alpha": [1.6, 1.2], "domain.length": SIZES}
    source = deck(32, 4, measure={"wall_distance": {"window": [2, 4]}}, sweep=sweep)
    found = Deck(source, output=folder)
    return [simulate(source, found.output_of(i), case=i).path for i in found.select()]


def made_up(path, bend=0.3, shared=0.0, **settings):
    """A result with the local slope KAPPA + bend·√(d/L), and one for each batch around that."""
    stored = Stored(path, sealed=False)
    stored.settings.update(settings)
    stored.file = h5py.File(shutil.copy(path, path.with_suffix(".copy")), "r+")
    group, length = stored.file["measure/wall_distance"], stored.settings["domain"]["length"]
    edges = group["edges"][()].clip(1e-3)
    middle, power = np.sqrt(edges[1:] * edges[:-1]), KAPPA + 1
    tilts = shared * np.resize([1, -1], 32)[:, None] * np.log(middle / length**0.425)
    mass = np.diff(edges**power) * np.exp(2 * bend * np.sqrt(middle / length)) * (1 + tilts)
    group["batch_counts"][()] = 1e12 * mass
    return stored


def test_the_systematic_error_is_about_the_bias_and_ignores_the_theory(swept, monkeypatch):
    (fit,) = fit_files([made_up(swept[2], bend=0.6)])
    assert 0.6 < fit.systematic / (fit.exponent - KAPPA) < 1.5
    monkeypatch.setattr(theory, "kappa", lambda *_: 7.0)
    (other,) = fit_files([made_up(swept[2], bend=0.6)])
    assert (other.theory, other.systematic) == (7, fit.systematic)
    (straight,) = fit_files([made_up(swept[2], bend=0)])
    assert straight.exponent == pytest.approx(KAPPA)
    assert straight.systematic < fit.systematic / 2


def test_the_limit_removes_the_bias_and_its_error_knows_that_the_noise_is_shared(swept):
    results = [made_up(path, shared=0.01) for path in swept[:3]]
    fits, (limit,) = fit_files(results), fit_files(results, extrapolate=True)
    assert abs(limit.exponent - KAPPA) < min(limit.systematic, (fits[-1].exponent - KAPPA) / 2)
    assert (limit.points, limit.values) == (3, {"noise.alpha": 1.6})
    # The same tilt in every case passes to the limit as it is. Independent errors would grow.
    assert limit.error == pytest.approx(0.01 / math.sqrt(31), rel=0.02)


@pytest.mark.parametrize(("wall_shift", "power"), [(True, 2), (False, 1)])
def test_tolerances_go_to_zero_and_the_size_stays_in_the_systematic_error(
    swept, tmp_path, wall_shift, power
):
    results = [
        made_up(
            shutil.copy(swept[2], tmp_path / f"{t}.h5"),
            0.3 + t**power,
            0.01,
            adaptive={"tolerance": t, "wall_shift": wall_shift},
        )
        for t in (0.03, 0.1, 0.3)
    ]
    (limit,), (exact,) = fit_files(results, extrapolate=True), fit_files([made_up(swept[2])])
    assert limit.exponent == pytest.approx(exact.exponent, abs=2e-5)
    assert limit.systematic == pytest.approx(exact.systematic, rel=0.15)


def test_only_cases_that_differ_in_size_alone_go_together(swept):
    results = [made_up(path, shared=0.01) for path in swept]
    limits = fit_files(results, extrapolate=True)
    assert [(fit.case, fit.points) for fit in limits] == [("alpha=1.2", 3), ("alpha=1.6", 3)]
    with pytest.raises(rfbm_hpc.InputError, match="differ only in the domain's size"):
        fit_files([results[0], results[4]], extrapolate=True)
    lone = fit_files(results[:4], extrapolate=True)[1]
    assert math.isnan(lone.exponent) and "too few sizes" in lone.warnings[-1]


def test_cases_with_other_resets_do_not_go_together(swept, tmp_path):
    results = [
        made_up(
            shutil.copy(path, tmp_path / f"{every}_{path.name}"), 0.3, 0.01, reset={"every": every}
        )
        for every in (10**8, 10**9)
        for path in swept[:2]
    ]
    limits = fit_files(results, fit_range=(10, 100), extrapolate=True)
    assert len(limits) == 2


def test_tables_have_the_swept_values_as_columns(swept, capsys):
    def printed(*options):
        program.main(["fit", *map(str, swept), *options], standalone_mode=False)
        return capsys.readouterr().out

    header, *rows = (line.split() for line in printed().splitlines())
    assert header[:4] == ["noise.alpha", "domain.length", "measure", "fit"]
    assert [row[:2] for row in rows] == [[a, f"{n:g}"] for a in ("1.2", "1.6") for n in SIZES]
    for row, fit in zip(
        csv.DictReader(printed("--csv").splitlines()), json.loads(printed("--json")), strict=True
    ):
        assert {key: float(row[key]) for key in fit["values"]} == fit["values"]
        assert float(row["range_low"]) == fit["range"][0] and "systematic" in fit


@pytest.mark.parametrize(
    ("alpha", "length", "expected"),
    [(1.2, 1e8, (3052, 390_625)), (1.6, 1e10, (147, 1.6e5)), (1.8, 1e13, (138, 1.37e5))],
)
def test_the_default_range_over_many_decades(alpha, length, expected):
    case = Deck(deck(alpha=alpha, domain=interval(length))).case(0)
    law = case.measures["wall_distance"].view(case.domain).law
    assert ranges.distance_range(case, law, 2**60)[:2] == pytest.approx(expected, rel=0.01)
