"""Walkers that return to their starts, with their noise forgotten or kept."""

import math

import numpy as np
import pytest
from scipy.linalg import toeplitz

import rfbm_hpc
from restarts import assert_as_if_at_once, interrupted, run
from rfbm_hpc import InputError
from rfbm_hpc.analysis.export import Request, export
from rfbm_hpc.analysis.fitting import resetting, theory
from rfbm_hpc.analysis.measurement import measurements
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.deck.pilot import piloted
from rfbm_hpc.model.resetting import Resets
from rfbm_hpc.store.merge import merge
from rfbm_hpc.store.stored import Stored
from support import assert_same_bits, assert_within_errors, cli, deck, save, simulate

LINE, HALF_LINE = {"shape": "free"}, {"shape": "half_line"}
INTERVAL, ABSORBING = {"shape": "interval", "length": 12}, {"rule": "absorbing"}
MEMORIES = ["forget", "keep"]
slow = pytest.mark.slow


def paths_of(tables):
    """Particle × step, from the start."""
    measure = {"trajectories": {"particles": tables["run"]["particles"]}}
    return simulate({**tables, "measure": measure})["trajectories"]["position"].values[..., 0]


def mean_and_error(values):
    return values.mean(axis=0), values.std(axis=0, ddof=1) / math.sqrt(len(values))


@pytest.mark.parametrize("keys", [{"rate": 0.3}, {"every": 3.5}])
@pytest.mark.parametrize("rule", ["inelastic", "absorbing"])
def test_every_step_is_that_of_a_plain_twin(keys, rule):
    """A walker returns to its own start after the step, unless that step was absorbed."""
    noise = {"dt": 0.5, "sigma": 1, "method": "stream"}
    kicks = np.diff(paths_of(deck(20, 200, 1.5, LINE, noise=noise)))
    keys, tables = {**keys, "memory": "keep"}, {"start": {"uniform": True}, "wall": {"rule": rule}}
    tables = deck(20, 200, 1.5, INTERVAL, noise=noise, reset=keys, **tables)
    listed = Deck(tables).case(0).system.resets.listed(1)
    for particle, path in enumerate(paths_of(tables)):
        resets = listed(particle, 0, 200) if "rate" in keys else range(0, 201, 7)
        twin = [path[0]]
        for step, kick in enumerate(kicks[particle], 1):
            x = twin[-1] + kick
            if not abs(x) <= 6:
                x = twin[-1] if rule == "inelastic" else math.nan
            twin.append(path[0] if step in resets and not math.isnan(x) else x)
        assert path == pytest.approx(twin, abs=1e-10, nan_ok=True)


def test_each_step_ends_in_a_reset_with_the_chance_r_whatever_came_before():
    listed, steps = Resets(5.0, random=True).listed(3), 400  # These are five blocks.
    reset = np.array([np.isin(np.arange(1, steps + 1), listed(p, 0, steps)) for p in range(4000)])
    assert_within_errors(reset.mean(axis=0), 0.2, math.sqrt(0.2 * 0.8 / 4000))
    for lag in (1, 2, 80):
        both = reset[:, lag:] & reset[:, :-lag]
        assert_within_errors(both.mean(axis=0), 0.04, math.sqrt(0.04 * 0.96 / 4000), errors=5)
    whole = listed(7, 0, 1000)
    for first in range(700):  # A late stretch is listed without the resets before it.
        part = whole[whole.searchsorted(first, "right") - 1 : whole.searchsorted(first + 99) + 1]
        assert listed(7, first, first + 99).tolist() == part.tolist()


@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.parametrize("alpha", [pytest.param(0.5, marks=slow), 1.6])
def test_the_mean_square_and_the_density_are_those_of_the_ages(tmp_path, alpha, memory):
    r, steps, measure = 0.1, 128, {"moments": {}, "grid": {"bins": 7, "range": [-3, 11]}}
    tables = {"reset": {"rate": 2 * r, "memory": memory}, "start": {"position": 2}}
    tables = deck(
        2000, steps, alpha, LINE, noise={"dt": 0.5, "sigma": 1}, measure=measure, **tables
    )
    result = simulate(tables, tmp_path / "a.h5")
    found, k = result["moments"].isel(step=slice(1, None)), np.arange(1000)
    terms = r * (1 - r) ** k * k**alpha
    exact = [terms[:n].sum() + (1 - r) ** n * n**alpha for n in found.step.values]
    assert_within_errors(found.displacement_square, exact, found.displacement_square_error)
    with Stored(result.path) as stored:
        item, x = measurements(stored)["grid"], -3 + (np.arange(700) + 0.5) / 50
        ours = [resetting.mean_square(item.case, n - 1, n) for n in found.step.values]
        assert ours == pytest.approx(exact, rel=1e-5)
        assert resetting.plateau(item.case) == pytest.approx(4 + terms.sum(), rel=1e-4)
        density = theory.closed_form(item, 0, x).density.reshape(7, -1).mean(axis=1)
    density[2] += r / 2  # Those that have just been reset lie on their start.
    seen = density > 1e-3
    grid = result["grid"]
    assert_within_errors(grid.density.values[seen], density[seen], grid.density_error.values[seen])


def test_the_ages_at_fixed_intervals_are_counted_exactly():
    for first, last in [(0, 5), (13, 14), (10, 64), (20, 21)]:
        ages, shares = Resets(7, random=False).ages(first, last)
        counted = np.bincount(np.arange(first + 1, last + 1) % 7, minlength=8) / (last - first)
        assert shares == pytest.approx(counted[ages.astype(int)])
        assert shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("memory", MEMORIES)
def test_two_excursions_are_correlated_only_if_the_noise_is_kept(memory):
    x = paths_of(deck(1000, 40, 1.6, LINE, reset={"every": 20, "memory": memory}))
    assert not x[:, ::20].any()
    kept = (39**1.6 + 1 - 2 * 20**1.6) / 2
    mean, error = mean_and_error(x[:, 19] * x[:, 39])
    assert_within_errors(mean, kept * (memory == "keep"), error)
    assert kept > 12 * error


def twin_survival(alpha, r, distance, steps, memory, particles=20_000):
    """Whether each walker is still there after each step, with noise from Cholesky's factor."""
    random, k = np.random.default_rng(1), np.arange(steps)
    factor = np.linalg.cholesky(toeplitz(((k + 1) ** alpha + abs(k - 1) ** alpha) / 2 - k**alpha))
    noise = random.normal(size=(particles, steps)) @ factor.T
    x, there = np.full(particles, float(distance)), np.ones((particles, steps + 1), bool)
    for n in range(steps):
        x += noise[:, n]
        there[:, n + 1] = there[:, n] & (x >= 0)
        x[reset := random.random(particles) < r] = distance
        if memory == "forget":
            left = steps - n - 1
            noise[reset, n + 1 :] = random.normal(size=(reset.sum(), left)) @ factor[:left, :left].T
    return there


@slow
def test_the_survival_is_that_of_a_slow_twin_and_depends_on_the_memory():
    times, twins = [4, 16, 64, 128], {}
    for memory in MEMORIES:
        tables = {"wall": ABSORBING, "start": {"position": 4}, "noise": {"method": "stream"}}
        tables |= {
            "reset": {"rate": 0.1, "memory": memory},
            "measure": {"survival": {"times": times}},
        }
        found = simulate(deck(4000, 128, 1.7, HALF_LINE, **tables))["survival"]
        twins[memory], error = mean_and_error(twin_survival(1.7, 0.1, 4, 128, memory)[:, times])
        error = np.hypot(error, found.survival_error.values)
        assert_within_errors(found.survival, twins[memory], error)
    assert twins["keep"][-1] - twins["forget"][-1] > 15 * error[-1]


@slow
@pytest.mark.parametrize(
    ("domain", "start", "keys"),
    [
        (HALF_LINE, 10, {"rate": 0.01}),
        (HALF_LINE, 10, {"every": 60, "memory": "keep"}),
        ({"shape": "interval", "length": 30}, 3, {"rate": 0.02, "memory": "keep"}),
    ],
)
def test_the_mean_exit_time_of_normal_diffusion_with_steps_left_to_the_program(
    tmp_path, domain, start, keys
):
    tables = {"wall": ABSORBING, "start": {"position": start}, "noise": {"method": "stream"}}
    tables = deck(3000, "auto", 1.0, domain, reset=keys, measure={"exits": {}}, **tables)
    (fit,) = rfbm_hpc.fit(run(tables, tmp_path / "a.h5"))
    assert fit.survivors == 0
    assert_within_errors(fit.mean_time, fit.mean_time_theory, fit.mean_time_error)
    assert fit.mean_time_error < 0.03 * fit.mean_time
    assert 1 / 3 < Deck(tables).case(0).system.leaving_steps / fit.mean_time < 3


def test_the_mean_exit_time_has_its_limit_in_the_continuum():
    tables = {"wall": ABSORBING, "start": {"position": 2}, "reset": {"rate": 0.7}}
    case = Deck(deck(8, 8, 1.0, HALF_LINE, noise={"K": 3, "dt": 1e-8}, **tables)).case(0)
    exact = math.expm1(2 * math.sqrt(0.7 / 3)) / 0.7
    assert theory.normal_mean_time(case) == pytest.approx(exact, rel=1e-3)


@slow
@pytest.mark.parametrize("keys", [{"rate": 0.01}, {"every": 100}])
def test_a_deck_that_leaves_all_else_to_the_program_gets_its_stationary_state(tmp_path, keys):
    tables = {"noise": {"alpha": 1.5}, "domain": LINE, "force": {"drift": 0.1}, "reset": keys}
    result = run(tables, tmp_path / "a.h5")
    assert result.settings["run"]["steps"] <= 2**15
    assert float(result["grid"].outside) < 1e-3
    assert (result["grid"].density > 0).mean() > 0.4
    fit, figures = rfbm_hpc.fit(result)[0], rfbm_hpc.plot(result)
    if "rate" in keys:
        assert_within_errors(fit.plateau, fit.plateau_theory, fit.plateau_error)
    else:
        assert fit.plateau is None
    for name in ("moments", "grid"):
        assert "free, with resets" in [line.get_label() for line in figures[name].axes[0].lines]


def test_without_a_rate_the_bits_are_those_of_plain_fbm():
    plain = deck(4, 300, 1.4, INTERVAL, wall={"rule": "elastic"})
    for keys in (
        {"rate": 0},
        {"rate": 1e-100, "memory": "keep"},
        {"every": 1e30, "memory": "keep"},
    ):
        assert (paths_of({**plain, "reset": keys}) == paths_of(plain)).all()


def test_the_formulas_of_a_free_walk_are_not_stored():
    measure = {"time_average": {}, "displacements": {"lags": [1, 2]}}
    result = simulate(deck(20, 4000, 1.8, LINE, reset={"rate": 0.01}, measure=measure))
    assert not [key for name in result for key in result[name] if key.endswith("_free")]
    assert not result["displacements"].outside.any()  # The range allows for the jumps.


def restartable(memory, particles=3, seed=1):
    keys, start = {"rate": 0.002, "memory": memory}, {"position": 1, "spread": 2}
    tables = {"noise": {"method": "stream"}, "run": {"seed": seed}, "start": start, "reset": keys}
    measure = {"moments": {}, "grid": {"window": [0, "100%"], "bins": 8}}
    return deck(particles, 30_000, 1.4, LINE, measure=measure, **tables)


@pytest.mark.parametrize("memory", MEMORIES)
def test_a_run_restarts_and_grows_with_the_same_bits(tmp_path, memory):
    tables, path = restartable(memory), tmp_path / "a.h5"
    interrupted(tables, path, windows=173)
    run(tables, path)
    assert_as_if_at_once(path, tables)
    run(tables, path, run__steps=60_000, run__particles=4)
    assert_as_if_at_once(path, tables, run__steps=60_000, run__particles=4)
    assert_same_bits(path, tmp_path / "at_once.h5", "restart")


@slow
def test_several_ranks_give_the_same_bits(tmp_path):
    tables = restartable("forget", 7)
    interrupted(tables, tmp_path / "a.h5", windows=100)
    cli(save(tables, tmp_path / "a.toml"), cwd=tmp_path, ranks=2)
    assert_as_if_at_once(tmp_path / "a.h5", tables)


def test_runs_merge_and_are_exported(tmp_path):
    parts = [simulate(restartable("forget", seed=n), tmp_path / f"{n}.h5") for n in (1, 2)]
    merge([part.path for part in parts], tmp_path / "both.h5", False, print)
    tables = export(Stored(tmp_path / "both.h5"), Request("csv"), tmp_path, print)
    (grid,) = (table for table in tables if "grid" in table.name)
    mean = sum(part["grid"].density.values for part in parts) / 2
    assert np.genfromtxt(grid, delimiter=",", names=True)["density"] == pytest.approx(mean)
    other = simulate(restartable("keep", seed=3), tmp_path / "3.h5")
    with pytest.raises(InputError, match=r"reset\.memory"):
        merge([parts[0].path, other.path], tmp_path / "mixed.h5", False, print)


@slow
def test_the_pilot_walks_with_the_resets():
    """Without them this force would carry the walkers ever further, and the range would follow."""
    tables = {"force": {"formula": "1"}, "reset": {"rate": 0.2}, "measure": {"grid": {}}}
    case = piloted(Deck(deck(8, 2**20, 1.0, LINE, **tables)).case(0))
    assert 40 < case.plans["grid"].layout.scales["edges_x"][-1] < 120
    assert abs(case.time_step_bias) < 1e-6  # Nor do resets in single steps count as a bias.


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"reset": {}}, "reset.rate: is missing"),
        ({"reset": {"rate": 0.1, "every": 5}}, "cannot be given together"),
        ({"reset": {"rate": -1}}, "must not be negative"),
        ({"reset": {"rate": 1}}, "must be below 1/dt = 1"),
        ({"reset": {"every": 1}}, "must be at least 2·dt"),
        ({"reset": {"every": 7.3}}, "must be a multiple of dt = 1, such as 7"),
        ({"reset": {"every": 5}, "noise": {"method": "circulant"}}, "begins the noise afresh"),
        ({"reset": {"every": 5}, "adaptive": {}}, "pass over a reset"),
        ({"reset": {"every": 5}, "dynamics": {"kind": "langevin"}}, "becomes of a velocity"),
        ({"reset": {"every": 5}, "exponent": {}}, r"cannot go with \[exponent\]"),
    ],
)
def test_what_cannot_work_is_refused(tables, words):
    with pytest.raises(InputError, match=words):
        Deck(deck(**tables)).validate([0])
