"""Walkers that avoid their group's trail. test_reference.py has the published mean squares."""

import itertools
import math

import numpy as np
import pytest
from PIL import Image
from scipy.interpolate import BSpline

import rfbm_hpc
from restarts import assert_as_if_at_once, interrupted, run
from rfbm_hpc import InputError
from rfbm_hpc.analysis.export import Request, export
from rfbm_hpc.deck import needs
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.geometry.splines import SplineVolumes
from rfbm_hpc.model.trail import TILE_BITS, Trail
from rfbm_hpc.stepping.particles import ParticleRange
from rfbm_hpc.store.merge import merge
from rfbm_hpc.store.stored import Stored
from support import (
    ROOT,
    assert_same_bits,
    assert_within_errors,
    cli,
    cli_in_2_gb,
    deck,
    save,
    simulate,
)

LINE, PLANE, SPACE = ({"shape": "free", "dimensions": d} for d in (1, 2, 3))
INTERVAL = {"shape": "interval", "length": 9}
SECTION = {
    "shape": "mask",
    "file": str(ROOT / "input_decks/section/section.png"),
    "pixel_size": 0.3,
}
SPLINE = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5], extrapolate=False)
slow = pytest.mark.slow


def avoiding(particles=8, steps=60, alpha=1.2, domain=INTERVAL, *, keys=(), noise=(), **tables):
    interaction = {"strength": 0.3, "width": 0.5, "group": 4, **dict(keys)}
    noise = {"dt": 0.5, **dict(noise)}
    tables = {"measure": {"moments": {}}, **tables}
    return deck(particles, steps, alpha, domain, noise=noise, interaction=interaction, **tables)


def paths_of(tables):
    """Particle × step × axis, from the start."""
    measure = {"trajectories": {"particles": tables["run"]["particles"]}}
    return simulate({**tables, "measure": measure})["trajectories"]["position"].values


def spline(offsets, derivative=0):
    return np.nan_to_num(SPLINE(offsets, derivative))


def in_cell(points, domain):
    sides = np.ptp(domain.bounds, axis=1)
    return (points + sides / 2) % sides - sides / 2


def kernel_slope(x, sources, spacing, bounds):
    """∇G between a point and each source, in a box. It is a product over the axes."""
    factors = np.zeros((2, *sources.shape))
    for axis, (low, high) in enumerate(np.asarray(bounds) / spacing):
        for node in round(x[axis] / spacing) + np.arange(-1, 2):
            share = SPLINE.integrate(*np.clip([low - node, high - node], -1.5, 1.5))
            laid = spline(sources[:, axis] / spacing - node) / share / spacing
            for order in (0, 1):
                factors[order, :, axis] += laid * spline(x[axis] / spacing - node, order)
    along = np.eye(len(x), dtype=bool)[:, np.newaxis]
    return np.where(along, factors[1] / spacing, factors[0]).prod(axis=2).T


def twin_errors(tables, **faults):
    """How far each step is from the definition's, which sums over the whole history of the group."""
    case, paths = Deck(tables).case(0), paths_of(tables)
    keys, dt, bounds = (
        {**tables["interaction"], **faults},
        case.noise.dt,
        case.domain.unwrapped_bounds,
    )
    (low, high), spacing = bounds.T, math.sqrt(2) * keys["width"]
    free = {"shape": "free", "dimensions": len(low)}
    kicks = np.diff(
        paths_of({key: tables[key] for key in ("run", "noise")} | {"domain": free}), axis=1
    )
    errors, size = [], keys["group"]
    for particle, n in itertools.product(range(size, 2 * size), range(0, case.run.steps, 3)):
        x, history = paths[particle, n], paths[size : 2 * size, 1 : n + 1].reshape(-1, len(low))
        ages = np.tile(np.arange(n)[::-1], size)[there := ~np.isnan(history[:, 0])]
        if not np.isnan(x[0]):
            if periods := case.domain.periods:
                here, laid = in_cell(x, case.domain), in_cell(history[there], case.domain)
                shifts = set(itertools.product(*((-one, 0, one) for one in periods.lengths)))
                slopes = sum(kernel_slope(here, laid + shift, spacing, bounds) for shift in shifts)
            else:
                slopes = kernel_slope(x, history[there], spacing, bounds)
            slope = dt / size * np.exp(-ages * dt / keys.get("memory", math.inf)) @ slopes
            end = (
                x
                + kicks[particle, n]
                + (np.array(case.force.drift or 0) - keys["strength"] * slope) * dt
            )
            if ((end < low) | (end > high)).any():
                end = end * np.nan if case.wall.absorbs else x
            assert np.isnan(end[0]) == np.isnan(paths[particle, n + 1, 0]) or faults
            errors.append(np.nan_to_num(end - paths[particle, n + 1]))
    return np.abs(errors)


@pytest.mark.parametrize(
    "tables",
    [
        avoiding(),
        avoiding(domain=LINE, keys={"width": 0.02, "strength": 0.003}, noise={"method": "stream"}),
        avoiding(keys={"memory": 0.06}),  # the trail is scaled back twice
        avoiding(6, wall={"rule": "absorbing"}, keys={"group": 3}, noise={"method": "circulant"}),
        pytest.param(avoiding(domain=PLANE, alpha=1.7), marks=slow),
        pytest.param(
            avoiding(domain={"shape": "box", "lengths": [5, 6]}, wall={"rule": "periodic"}),
            marks=slow,
        ),
        pytest.param(avoiding(domain=SPACE, alpha=0.7, noise={"method": "tree"}), marks=slow),
        pytest.param(avoiding(domain={"shape": "box", "lengths": [5, 22]}), marks=slow),
    ],
)
def test_every_step_is_that_of_a_plain_twin(tables):
    assert twin_errors(tables).max() < 1e-10
    assert twin_errors(tables, strength=1.01 * tables["interaction"]["strength"]).max() > 1e-6


def test_without_strength_the_bits_are_those_of_independent_walkers(tmp_path):
    tables = avoiding(keys={"strength": 0})
    plain = {name: table for name, table in tables.items() if name != "interaction"}
    assert_same_bits(
        simulate(tables, tmp_path / "a.h5").path, simulate(plain, tmp_path / "b.h5").path
    )
    assert (paths_of(avoiding(keys={"strength": 1e-29})) == paths_of(plain)).all()


def test_the_errors_come_from_whole_groups():
    squares = paths_of(avoiding(24))[:, -1, 0].reshape(6, 4) ** 2
    error = simulate(avoiding(24))["moments"].mean_square_error[-1]
    assert float(error) == pytest.approx(squares.mean(axis=1).std(ddof=1) / math.sqrt(6))


@pytest.mark.parametrize(
    ("domain", "first", "side"),
    [
        ({"shape": "disk", "radius": 7.3}, [-3, 4], 8),
        pytest.param({"shape": "sphere", "radius": 5.2}, [-1, 0, 3], 4, marks=slow),
        pytest.param(SECTION, None, 8, marks=slow),
    ],
)
def test_an_even_trail_gives_all_nodes_one_value(domain, first, side):
    """So it has no slope. The even trail is laid here from a fine lattice of points."""
    domain, each = Deck(deck(domain=domain)).case(0).domain, 80 if side == 8 else 20
    first = np.array(first or np.round(domain.outline()[0][0]) - 4, int)
    lines = [at - 1.5 + (np.arange((side + 2) * each) + 0.5) / each for at in first]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    laid = domain.inside(points.reshape(-1, len(first))).reshape(points.shape[:-1])
    for at, line in zip(first, lines, strict=True):
        laid = np.tensordot(laid, spline(line[:, None] - at - np.arange(side)) / each, (0, 0))
    assert ((laid > 0.1) & (laid < 0.9)).sum() > 4
    # The lattice places a wall to within half its spacing, where a spline is at most 0.75.
    assert SplineVolumes(domain, 1.0).of_block(first, side) == pytest.approx(laid, abs=0.375 / each)


def test_a_strong_interaction_leaves_an_even_density_even_at_the_walls():
    grid = {"grid": {"bins": 18}}
    keys = {"strength": 1, "group": 32}
    tables = avoiding(1024, 8000, 1.0, keys=keys, noise={"dt": 0.05}, start={"uniform": True})
    found = simulate({**tables, "measure": grid})["grid"]
    assert_within_errors(found.density, 1 / 9, found.density_error)
    assert float(found.density_error.max()) < 0.01 / 9


@slow
def test_no_trail_is_felt_across_a_barrier(tmp_path):
    picture = np.zeros((202, 92), np.uint8)
    picture[1:-1, 1:-1], picture[9:-9, 41:52] = 255, 0  # a barrier of 4.4 widths
    Image.fromarray(picture).save(tmp_path / "slot.png")
    domain = {"shape": "mask", "file": str(tmp_path / "slot.png"), "pixel_size": 0.2}
    low, high = Deck(deck(domain=domain)).case(0).domain.bounds.T
    middle = np.array([low[0] + 9.3, (low[1] + high[1]) / 2])

    def left_path(other):
        start = {
            "positions": [middle + np.array(at) for at in ([-1.15, 0], other)],
            "order": "listed",
        }
        return paths_of(avoiding(2, 30, 0.5, domain, keys={"group": 2}, start=start))[0]

    assert (left_path([1.15, 0]) == left_path([8, 12])).all()
    assert (left_path([-2.2, 0]) != left_path([8, 12])).any()


@pytest.mark.parametrize("memory", [None, 4])
def test_the_measured_trail_is_the_sum_over_the_paths(memory):
    keys, edges = {"memory": memory} if memory else {}, np.linspace(-4.5, 4.5, 7)
    tables = avoiding(keys=keys, measure={"trail": {"bins": 6, "times": [20, 60]}})
    result, x = simulate(tables), paths_of(tables)[:, 1:, 0]
    for found, n in zip(result["trail"].density.values, (20, 60), strict=True):
        weights = np.tile(np.exp(-np.arange(n)[::-1] * 0.5 / (memory or math.inf)), (8, 1))
        expected = np.histogram(x[:, :n], edges, weights=weights)[0] * 0.5 / 8 / 1.5
        assert found == pytest.approx(expected, abs=n * 2.0**-16)


def test_a_run_restarts_and_grows_with_the_same_bits(tmp_path):
    measure, path = {"moments": {}, "trail": {}}, tmp_path / "a.h5"
    tables = avoiding(12, 900, keys={"memory": 1}, noise={"method": "stream"}, measure=measure)
    interrupted(tables, path, windows=4)
    run(tables, path)
    assert_as_if_at_once(path, tables)
    with pytest.raises(InputError, match=r"measure\.trail would need samples"):
        run(tables, path, run__steps=910)
    run(tables, path, run__steps=1800, run__particles=16)
    assert_as_if_at_once(path, tables, run__steps=1800, run__particles=16)
    assert_same_bits(path, tmp_path / "at_once.h5", "restart")


@pytest.mark.parametrize("domain", [LINE, PLANE, SPACE])
def test_a_trail_that_outgrows_its_arrays_is_saved_as_it_was_loaded(domain):
    random, domain = np.random.default_rng(1), Deck(deck(domain=domain)).case(0).domain
    axes, side = domain.ndim, 2 ** TILE_BITS[domain.ndim]
    reach = round(10 ** (5 / axes))
    corners = np.unique(random.integers(-reach, reach, (9000, axes)), axis=0)[:, ::-1] * side
    numbers = np.hstack([corners, random.random((len(corners), side**axes))])
    trail = Trail(domain, 1.0, 2, expected_bytes=0)
    for kept in (numbers, numbers[::7]):
        trail.load(random.permutation(kept).ravel())
        assert (trail.saved() == kept.ravel()).all()


@slow
@pytest.mark.parametrize("method", ["stream", "circulant"])
def test_ranks_take_whole_groups_with_their_trails(tmp_path, method):
    tables = avoiding(20, 2000, noise={"method": method})
    interrupted(tables, tmp_path / "a.h5", windows=9)
    cli(save(tables, tmp_path / "a.toml"), cwd=tmp_path, ranks=3)
    assert_as_if_at_once(tmp_path / "a.h5", tables)
    assert_same_bits(tmp_path / "a.h5", tmp_path / "at_once.h5", "restart")


def test_runs_merge_and_the_trail_is_drawn_and_exported(tmp_path):
    tables = [avoiding(run={"seed": seed}, measure={"trail": {"bins": 6}}) for seed in (1, 2)]
    parts = [simulate(one, tmp_path / f"{n}.h5") for n, one in enumerate(tables)]
    merge([part.path for part in parts], tmp_path / "both.h5", False, print)
    merged = rfbm_hpc.open_result(tmp_path / "both.h5")
    mean = sum(part["trail"].density.values for part in parts) / 2
    assert merged["trail"].density.values == pytest.approx(mean)
    assert rfbm_hpc.plot(merged)["trail"].axes[0].get_ylabel().startswith("trail")
    (table,) = export(Stored(merged.path), Request("csv"), tmp_path, print)
    assert np.genfromtxt(table, delimiter=",", names=True)["density"] == pytest.approx(mean)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (avoiding(10), "must be a multiple of interaction.group = 4, such as 12"),
        (avoiding(keys={"strength": -1}), "must not be negative"),
        (avoiding(keys={"width": 1e-12}), "width = 1e-12: is too small"),
        (avoiding(domain={"shape": "free", "dimensions": 4}), "up to three dimensions"),
        (avoiding(measure={"trail": {"window": [0, 9]}}), "a trail holds all steps"),
        (
            avoiding(4096, 2**32, 1.9, SPACE, keys={"group": 4096}),
            "interaction.width: the run needs",
        ),
    ],
)
def test_what_cannot_work_is_refused(tables, words):
    with pytest.raises(InputError, match=words):
        Deck(tables).validate([0], needs.check_memory)


@slow
@pytest.mark.parametrize(
    ("group", "steps", "words"),
    [
        (2**20 + 1, 16, "must be from 1 to 1,048,576"),
        (2**13, 2**16, "use smaller groups"),  # Its noise takes 2.1 GB.
        (2**19, 16, "use smaller groups"),  # The free tiles of its trail take 2.7 GB.
    ],
)
def test_too_large_a_group_is_refused_in_2_gb(tmp_path, group, steps, words):
    path = save(avoiding(group, steps, keys={"group": group}), tmp_path / "deck.toml")
    message = cli_in_2_gb(path, cwd=tmp_path).stderr
    assert "interaction.group" in message
    assert words in message
    assert not list(tmp_path.glob("*.h5"))


def test_a_time_step_that_does_not_resolve_the_trail_is_refused_with_one_that_does():
    tables = avoiding(16, 64, 1.0, LINE, keys={"strength": 30, "group": 16})
    del tables["noise"]["dt"]
    with pytest.raises(InputError, match=r"do not resolve \[interaction\].*Set noise.dt = 0\.0"):
        Deck(tables).validate([0])
    Deck(tables, ["interaction.strength=0.02"]).validate([0])


@slow
@pytest.mark.parametrize("domain", [LINE, PLANE, SPACE])
@pytest.mark.parametrize("alpha", [0.6, 1.5])
def test_the_size_of_the_trail_is_foretold(domain, alpha):
    case = Deck(avoiding(16, 2**13, alpha, domain, keys={"group": 16})).case(0)
    ensemble = LocalEnsemble(case)
    ensemble.add([ParticleRange(0, 16)])
    while ensemble.busy:
        ensemble.advance()
    used = ensemble.load_kernels().state["walk/trail"][0].nbytes
    assert used < case.method.record_bytes < 10 * used


def free_growth(domain, alpha, sigma, steps, **keys):
    return simulate(
        avoiding(1024, steps, alpha, domain, keys=keys, noise={"dt": 1, "sigma": sigma})
    )


@slow
@pytest.mark.parametrize(
    ("domain", "alpha", "strength", "exponent", "mean_square"),
    [
        (LINE, 0.7, 0.1, 4 / 3, 7 / 15 * (9 * 0.1 * 2**28 / 4) ** (2 / 3)),
        (LINE, 1.8, 0.1, 1.8, 0.25 * 2 ** (14 * 1.8)),
        (PLANE, 0.4, 0.5, 1, 2 / 3 * math.sqrt(8 * 0.5 * 2**28 / math.pi)),
    ],
)
def test_the_laws_of_growth(domain, alpha, strength, exponent, mean_square):
    result = free_growth(domain, alpha, 0.5, 2**14, strength=strength, width=1, group=64)
    (fit,), last = rfbm_hpc.fit(result), result["moments"].isel(step=-1)
    assert fit.theory == pytest.approx(exponent)
    assert fit.exponent == pytest.approx(exponent, abs=0.03)
    assert_within_errors(last.mean_square, mean_square, last.mean_square_error)


@slow
def test_the_growth_in_three_dimensions():
    """The law needs a large group, and noise that keeps a walker from riding on its own trail."""
    (fit,) = rfbm_hpc.fit(free_growth(SPACE, 0.6, 1, 2**15, strength=20, width=2, group=1024))
    assert fit.theory == pytest.approx(0.8)
    assert fit.exponent == pytest.approx(0.8, abs=0.03)


def test_barriers_without_width_are_refused(tmp_path):
    np.save(tmp_path / "halves.npy", np.pad(np.repeat([[1, 2]], 8, axis=1).repeat(8, axis=0), 1))
    domain = {"shape": "mask", "file": str(tmp_path / "halves.npy"), "barriers": [[1, 2]]}
    interaction = {"strength": 0.1, "width": 0.5, "group": 2}
    tables = deck(domain=domain, noise={"sigma": 0.5}, interaction=interaction)
    with pytest.raises(InputError, match=r"domain\.barriers.*cannot go with \[interaction\]"):
        Deck(tables).case(0)
