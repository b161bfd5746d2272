"""The exponent solver as users meet it: its answers, its errors, and its place in the engine."""

import json
import math

import numpy as np
import pytest

import rfbm_hpc
from restarts import interrupted, kill, run, running, wait_for
from rfbm_hpc import InputError
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.measures import decay
from rfbm_hpc.stepping import populations
from support import assert_same_bits, cli, deck, save, simulate


def solver(alpha=0.9, error=0.01, domain=(), **tables):
    domain = dict(domain) or {"shape": "sector", "opening_angle": 70}
    return {"noise": {"alpha": alpha}, "domain": domain, "exponent": {"error": error}, **tables}


def sector(angle):
    return {"shape": "sector", "opening_angle": angle}


def cone(angle):
    return {"shape": "cone", "half_angle": angle}


WALL, ABSORBING = {"shape": "half_line"}, {"rule": "absorbing"}
# α, the place, whether it absorbs, and the exponent. None of them was used to tune the solver.
KNOWN = [
    *((a, WALL, False, 2 / a - 2) for a in (0.55, 0.7, 0.9, 1.15, 1.45, 1.75, 1.92)),
    *((a, sector(90), False, 4 / a - 4) for a in (0.75, 1.3, 1.7)),
    *((a, sector(180), False, 2 / a - 2) for a in (0.65, 1.35)),
    *((a, cone(90), False, 2 / a - 2) for a in (0.85, 1.5)),
    (1.1, {"shape": "box", "dimensions": 3}, False, 3 * (2 / 1.1 - 2)),
    *(
        (1, place, False, 0)
        for place in (sector(40), sector(200), sector(340), cone(35), cone(140))
    ),
    *((a, WALL, True, 1 - a / 2) for a in (0.45, 0.7, 1.25, 1.85)),
    *((a, sector(90), True, 2 - a) for a in (0.65, 1.4)),
    (0.9, cone(90), True, 0.55),
    (1.3, {"shape": "box", "dimensions": 4}, True, 4 * 0.35),
    *((1, sector(angle), True, 90 / angle) for angle in (25, 110, 240, 360)),
    # Half the degree of the Legendre polynomial whose first zero is on the wall.
    (1, cone(math.degrees(math.acos(3**-0.5))), True, 1),
    (1, cone(math.degrees(math.acos(0.6**0.5))), True, 1.5),
]


def known_decks():
    for seed, (alpha, place, absorbing, exact) in enumerate(KNOWN):
        wall = ABSORBING if absorbing else {}
        yield solver(alpha, 0.01, place, wall=wall, run={"seed": seed}), exact


def share_right(fits, allowed_error):
    """The share that have the allowed error, and are within two of their errors of the theory."""
    return np.mean(
        [
            abs(fit.exponent - fit.theory) <= 2 * fit.combined_error <= 2 * allowed_error
            for fit in fits
        ]
    )


@pytest.mark.slow
def test_known_exponents_are_found_within_their_errors(tmp_path):
    fits = []
    for number, (tables, exact) in enumerate(known_decks()):
        fits += rfbm_hpc.fit(run(tables, tmp_path / f"{number}.h5"))
        assert fits[-1].theory == pytest.approx(exact, abs=1e-9)
        assert fits[-1].combined_error <= 0.01
        assert not fits[-1].warnings
    assert share_right(fits, 0.01) >= 0.9
    assert all(abs(fit.exponent - fit.theory) < 4 * fit.combined_error for fit in fits)
    # The errors are not padded either.
    assert np.std([(fit.exponent - fit.theory) / fit.combined_error for fit in fits]) > 0.4


@pytest.mark.slow
@pytest.mark.parametrize("shifted", [True, False])
def test_the_known_exponents_need_the_wall_shift(shifted, monkeypatch, tmp_path):
    """Only the first stage is run. Without the shift the solver would refine its step for hours."""
    if not shifted:
        monkeypatch.setattr(populations, "overshoot", lambda alpha: 0.0)
    decks = [tables for tables, _ in known_decks() if tables["noise"]["alpha"] < 1]
    fits = [rfbm_hpc.fit(simulate(tables, tmp_path / "first.h5"))[0] for tables in decks]
    right = share_right(fits, 0.025)
    assert right >= 0.9 if shifted else right <= 0.5


@pytest.mark.slow
def test_small_populations_are_corrected_for_their_bias(tmp_path):
    """Near α = 2 the weights in a wide cone scatter most."""
    rows = [[3, 64, 100, 200], [3, 1024, 100, 12]]
    tables = solver(1.85, domain=cone(160), exponent={"populations": rows})
    found = simulate(tables, tmp_path / "sizes.h5")["exponent"].sel(delta=1 / 8, shift=1)
    small, large = (found.sel(replicas=size) for size in (64, 1024))
    error = math.hypot(small.by_setup_error, large.by_setup_error)
    tip = Deck(tables).case(0).tip
    correction = (small.by_setup_error**2 * 200) * tip.duration(populations.COUNTED) / 2
    assert correction > 4 * error
    assert abs(small.by_setup - large.by_setup) < 3 * error


@pytest.mark.slow
def test_an_error_in_the_wall_shift_is_covered(monkeypatch, tmp_path):
    right = populations.overshoot(0.6)
    monkeypatch.setattr(populations, "overshoot", lambda alpha: 1.15 * right)
    monkeypatch.setattr(decay, "overshoot_error", lambda alpha: 0.15 * right)
    found = simulate(solver(0.6, domain=WALL), tmp_path / "wrong.h5")["exponent"]
    bias = float(found.exponent) - (2 / 0.6 - 2)
    assert bias > 4 * found.exponent_error
    assert abs(bias - found.systematic_shift) < 3 * found.exponent_error


@pytest.mark.slow
@pytest.mark.parametrize(("angle", "radius"), [(120, 1e8), (270, 1e7)])
def test_the_ordinary_walk_has_the_same_kappa(angle, radius, tmp_path):
    tables = deck(128, "2^39", 1.6, {**sector(angle), "radius": radius}, wall={"rule": "stuck"})
    tables |= {"adaptive": {"tolerance": 0.2}}
    tables |= {"measure": {"tip": {"kind": "radial", "window": ["12.5%", "100%"]}}}
    (walked,) = rfbm_hpc.fit(simulate(tables, tmp_path / "walk.h5"))
    solved = rfbm_hpc.exponent(1.6, sector=angle, error=0.004)
    assert (solved.theory, walked.withheld) == (None, "")
    error = math.hypot(walked.combined_error, solved.combined_error)
    assert error < 0.03
    assert abs(walked.exponent - solved.exponent) < 3 * error


@pytest.mark.slow
def test_the_ordinary_walk_survives_as_the_solver_says_and_not_as_conjectured(tmp_path):
    """The walk's slope nears its limit as t^−H, so two ranges of time are extrapolated."""
    tables = deck(40_000, 2**12, 0.8, {**sector(360), "radius": 1e9}, noise={"method": "circulant"})
    tables |= {"wall": ABSORBING, "start": {"position": [1, 0]}, "measure": {"survival": {}}}
    result, beyond = simulate(tables, tmp_path / "walk.h5"), 1 / (16**0.4 - 1)
    (early,), (late,) = (rfbm_hpc.fit(result, range=[t, 16 * t]) for t in (16, 256))
    walked = -late.exponent - beyond * (late.exponent - early.exponent)
    solved = rfbm_hpc.exponent(0.8, sector=360, absorbing=True, error=0.002)
    error = math.hypot((1 + beyond) * late.error, beyond * early.error, solved.combined_error)
    assert abs(walked - solved.exponent) < 3 * error
    assert abs(walked - 0.6 * 180 / 360) > 3 * error


def test_the_function_returns_a_fit_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = rfbm_hpc.exponent(alpha=np.float64(1.2), corner=2, error=0.01)
    assert (fit.symbol, fit.theory, fit.warnings) == ("kappa", pytest.approx(4 / 1.2 - 4), ())
    assert abs(fit.exponent - fit.theory) < 4 * fit.combined_error <= 0.04
    assert not list(tmp_path.iterdir())


def test_a_stopped_run_takes_the_same_stages(tmp_path):
    tables = solver(error=0.003)
    interrupted(tables, tmp_path / "stopped.h5", windows=40)
    (early,) = rfbm_hpc.fit(tmp_path / "stopped.h5")
    assert math.isnan(early.exponent)
    assert early.warnings
    whole, continued = run(tables, tmp_path / "whole.h5"), run(tables, tmp_path / "stopped.h5")
    assert len(whole.settings["exponent"]["populations"]) > 5
    assert_same_bits(whole.path, continued.path)


def test_a_smaller_error_continues_the_run_and_another_place_does_not(tmp_path):
    path = tmp_path / "run.h5"
    before = run(solver(error=0.02), path).settings["exponent"]["populations"]
    after = run(solver(error=0.003), path).settings["exponent"]["populations"]
    assert after[: len(before)] == before != after
    assert rfbm_hpc.fit(path)[0].combined_error <= 0.003
    assert run(solver(error=0.5), path).settings["exponent"]["populations"] == after
    with pytest.raises(InputError, match="opening_angle"):
        run(solver(domain=sector(71)), path)
    with pytest.raises(InputError, match="no range"):
        rfbm_hpc.fit(path, range=[1, 10])
    assert rfbm_hpc.exponent(1, output=path, fresh=True).theory == 0
    with pytest.raises(InputError, match="no paths"):
        rfbm_hpc.paths(solver())


def test_an_error_that_is_out_of_reach_ends_with_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("rfbm_hpc.measures.solver_stages.LEVELS", range(3, 8))
    (fit,) = rfbm_hpc.fit(run(solver(1, 0.01, sector(15)), tmp_path / "run.h5"))
    assert "out of reach, because of the solver's finest step" in fit.warnings[0]
    assert fit.combined_error > 0.01
    assert abs(fit.exponent) < 2 * fit.combined_error


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (solver(0.29), "noise.alpha = 0.29: .* from 0.3 to 1.95"),
        (solver(noise={"hurst": 0.99}), "noise.hurst = 0.99: .* from 0.3 to 1.95"),
        (solver(noise={}), "noise.alpha: is missing"),
        (solver(noise={"alpha": 1, "tempering": {"time": 9}}), "noise.tempering: cannot go"),
        (solver(error=0), "exponent.error = 0: must be from"),
        (solver(error="1%"), "exponent.error .* must be a number"),
        (solver(exponent={"eror": 1}), "did you mean error"),
        (solver(exponent=3), "must be a table"),
        (solver(exponent={"populations": [[2, 256, 100, 1]]}), "own record"),
        (solver(domain={"shape": "disk"}), 'must be one of "half_line"'),
        (solver(domain={**sector(60), "radius": 5}), "domain.radius = 5: .* no size"),
        (solver(domain={"shape": "box", "lengths": [1, 1]}), "domain.lengths .* no size"),
        (solver(domain={"shape": "box"}), "domain.dimensions: is missing"),
        (solver(domain={"shape": "sector"}), "domain.opening_angle: is missing"),
        (solver(domain=sector(361)), "must be an angle"),
        (solver(domain=sector(1e-4)), "too sharp"),
        (solver(domain=cone(180)), "is a line"),
        (solver(wall={"rule": "elastic"}), 'must be one of "stuck", "absorbing"'),
        (solver(wall={"side": ABSORBING}), "wall.side: is not a known key"),
        (solver(run={"particles": 10}), "run.particles = 10: .* chooses its own run"),
        (solver(run=[]), "must be a table"),
        *(
            (solver(**{name: {}}), f"{name}: cannot go")
            for name in ("force", "adaptive", "measure")
        ),
    ],
)
def test_a_deck_that_cannot_work_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        Deck(tables).case(0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sector": 60, "cone": 30}, "only one of sector and cone"),
        ({"sector": 0}, "^sector = 0: must be an angle"),
        ({"cone": math.nan}, "^cone = nan"),
        ({"corner": 9}, "^corner = 9: must be from 1 to 8"),
        ({"error": -1}, "^error = -1"),
        ({"absorbing": "no"}, "True or False"),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        rfbm_hpc.exponent(0.8, **arguments)


@pytest.mark.slow
def test_the_verb_prints_the_same_on_any_ranks_and_writes_only_if_asked(tmp_path):
    words = "exponent", "--alpha", "0.8", "--sector", "60", "--error", "0.005", "--json"
    (alone,) = json.loads(cli(*words, cwd=tmp_path).stdout)
    assert json.loads(cli(*words, cwd=tmp_path, ranks=2).stdout) == [alone]
    assert math.hypot(alone["error"], alone["systematic"]) <= 0.005
    assert alone["theory"] is None
    assert not list(tmp_path.iterdir())
    kept = cli(*words, "--output", "kept.h5", cwd=tmp_path).stdout
    assert kept == cli("fit", "kept.h5", "--json", cwd=tmp_path).stdout
    assert json.loads(kept)[0]["exponent"] == alone["exponent"]
    assert "only one of" in cli(*words, "--wall", cwd=tmp_path, status=2).stderr


@pytest.mark.slow
def test_ranks_and_kills_change_no_bit(tmp_path):
    tables = solver(1, 0.008, sector(20), run={"checkpoint_every": "0.05s"})
    save(tables, tmp_path / "run.toml")
    result, stages = tmp_path / "run.h5", []

    def stamp():
        return result.exists() and result.stat().st_mtime_ns

    for ranks in (2, 3, 1):
        with running(tmp_path, "run.toml", ranks=ranks) as process:
            for _ in range(3):
                wait_for(lambda before=stamp(): stamp() != before, process)  # noqa: B008
            kill(process)
        stored = rfbm_hpc.open_result(result)
        assert stored.state == "partial"
        stages.append(len(stored.settings["exponent"]["populations"]))
    assert stages[-1] > 5
    cli("run.toml", cwd=tmp_path, ranks=3)
    assert_same_bits(result, run(tables, tmp_path / "at_once.h5").path)


@pytest.mark.slow
def test_a_sweep_is_checked_submitted_run_fitted_and_plotted(tmp_path):
    sweep = {"domain.opening_angle": [180, 60, 90], "noise.alpha": [0.9, 1.4]}
    save(solver(domain={"shape": "sector"}, sweep=sweep), tmp_path / "tips.toml")

    def states(*more):
        rows = json.loads(cli("status", "tips.toml", "--json", *more, cwd=tmp_path).stdout)
        return {row["state"] for row in rows}

    assert cli("check", "tips.toml", cwd=tmp_path).stdout.count("core-hours") == 7
    script = cli("submit", "tips.toml", "--ranks", "2", "--time", "1h", "--dry-run", cwd=tmp_path)
    assert "--array" in script.stdout
    cli("tips.toml", cwd=tmp_path)
    assert states() == {"complete"}
    assert states("--set", "exponent.error=0.001") == {"partial"}
    fits = rfbm_hpc.fit(tmp_path / "tips")
    (ax,) = rfbm_hpc.plot(tmp_path / "tips")["exponent"].axes
    for alpha, curve in zip(sweep["noise.alpha"], ax.containers, strict=True):
        own = [fit for fit in fits if fit.values["noise.alpha"] == alpha]
        points = sorted([fit.values["domain.opening_angle"], fit.exponent] for fit in own)
        assert curve[0].get_xydata().tolist() == points
    (ax,) = rfbm_hpc.plot(fits[0].file)["exponent"].axes
    assert ax.containers[-1][0].get_xydata().tolist() == [[0, fits[0].exponent]]


@pytest.mark.slow
def test_runs_with_other_seeds_merge(tmp_path):
    parts = [run(solver(run={"seed": n}, error=0.005), tmp_path / f"{n}.h5") for n in (1, 2)]
    cli("merge", "1.h5", "2.h5", "--output", "both.h5", cwd=tmp_path)
    both = rfbm_hpc.open_result(tmp_path / "both.h5")
    assert both["exponent"].populations.equals(sum(part["exponent"].populations for part in parts))
    assert rfbm_hpc.fit(both)[0].error < min(rfbm_hpc.fit(part)[0].error for part in parts)
