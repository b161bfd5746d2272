"""Langevin dynamics against a twin that sums the whole past, and against exact answers."""

import itertools
import math

import numpy as np
import pytest

import rfbm_hpc
from restarts import interrupted
from rfbm_hpc.model.langevin import memory_kernel
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.store.merge import merge
from support import assert_same_bits, assert_within_errors, cli, deck, save, simulate

pytestmark = pytest.mark.slow

MASS, TEMPERATURE, K = 2.0, 1.5, 0.8  # none is 1, so that none can be forgotten
LINE, DISK = {"shape": "interval", "length": 2}, {"shape": "disk", "radius": 1}
FREE = {"shape": "free"}
HARMONIC = {"potential": {"stiffness": 3, "power": 2}}
LATE = {"times": [f"{share}%" for share in range(50, 101)]}
FIFTHS = {"grid": {"bins": 5}}


def langevin(particles, steps, alpha, domain, dt=0.02, friction="memory", noise=(), **tables):
    dynamics = {"kind": "langevin", "mass": MASS, "temperature": TEMPERATURE, "friction": friction}
    noise = {"k": K, "dt": dt, **dict(noise)}
    return deck(particles, steps, alpha, domain, noise=noise, dynamics=dynamics, **tables)


def level(moments, name):
    """The mean over the times, with its error."""
    batches = moments[f"batch_sum_{name}"].sum("step") / moments.batch_samples.sum("step")
    return float(batches.mean()), float(batches.std(ddof=1)) / math.sqrt(batches.size)


def assert_close(value, error, expected, share=0.02):
    """Within the share, by data good enough to show it."""
    assert np.all(3 * np.asarray(error) < share * np.abs(expected))
    np.testing.assert_allclose(value, expected, rtol=share)


def twin(kicks, friction, velocity, dt, force, remembers_bounces):
    """Between walls at ±1."""

    def flown(x, velocity):
        x += velocity * dt / 2
        return (x, velocity) if abs(x) <= 1 else (math.copysign(2, x) - x, -velocity)

    x, moves, path = 0.0, [], [(0.0, velocity**2)]
    for n, kick in enumerate(kicks):
        middle, velocity = flown(x, velocity)
        kick += force(middle) * dt - np.dot(friction[1 : n + 1], moves[::-1])
        mean = (2 * MASS * velocity + kick) / (2 * MASS + friction[0])
        end, velocity = flown(middle, 2 * mean - velocity)
        moves.append((end - x) / dt if remembers_bounces else mean)
        x = end
        path.append((x, velocity**2))
    return np.array(path).T


@pytest.mark.parametrize(
    ("alpha", "friction", "time"),
    [
        (0.4, "memory", None),
        (1, "memory", None),
        (1.6, "memory", None),
        (1.6, "memory", 2),
        (1.4, 0.7, None),
    ],
)
def test_the_path_is_that_of_a_twin_that_sums_the_whole_past(alpha, friction, time):
    steps, dt = 600, 0.05
    tempering = {"tempering": {"form": "exponential", "time": time}} if time else {}
    measure = {"trajectories": {}, "moments": {"times": list(range(steps + 1))}}
    force = {**HARMONIC, "drift": 2}
    tables = langevin(1, steps, alpha, LINE, dt, friction, tempering, force=force, measure=measure)
    result = simulate(tables, window=97)
    path, squares = (
        result["trajectories"].position.values.ravel(),
        result["moments"].velocity_square,
    )
    variance, lags = 2 * K * dt**alpha, np.arange(steps + 1.0)
    in_steps = time and {"form": "exponential", "time": time / dt}
    kicks = rfbm_hpc.fgn(steps, alpha=alpha, sigma=math.sqrt(variance), tempering=in_steps)
    kernel = (lags + 1) ** alpha - 2 * lags**alpha + abs(lags - 1) ** alpha
    kernel *= variance / 2 / TEMPERATURE * np.exp(-lags * dt / (time or math.inf))
    kernel[0] /= 2
    kernel = kernel if friction == "memory" else friction * dt * (lags == 0)
    speed = math.sqrt(squares[0])
    twins = [twin(kicks, kernel, v, dt, lambda x: 2 - 3 * x, alpha > 1) for v in (speed, -speed)]
    expected = min(twins, key=lambda found: abs(found[0, 1] - path[1]))
    assert path.max() > 0.99  # it met the wall
    np.testing.assert_allclose([path, squares], expected, atol=1e-3)


def test_velocities_start_from_maxwells_distribution():
    tables = langevin(
        40000,
        1,
        1.5,
        DISK,
        1e-4,
        measure={"moments": {"times": [0, 1]}, "radial": {"times": [1], "edges": [0, 1e-4, 2e-4]}},
    )
    result = simulate(tables)
    start, moved = result["moments"].isel(step=0), result["radial"].isel(step=0)
    assert_within_errors(start.velocity_square, 2 * TEMPERATURE / MASS, start.velocity_square_error)
    slower = 1 - np.exp(-MASS * np.array([0, 1, 4]) / (2 * TEMPERATURE))
    assert_within_errors(moved.probability, np.diff(slower), moved.probability_error)


@pytest.mark.parametrize("alpha", [0.3, 0.8, 1.5])
def test_a_harmonic_well_has_equipartition(alpha):
    tables = langevin(4096, 2**13, alpha, FREE, 0.05, force=HARMONIC, measure={"moments": LATE})
    moments = simulate(tables)["moments"]
    assert_close(*level(moments, "velocity_square"), TEMPERATURE / MASS)
    assert_close(*level(moments, "mean_square"), TEMPERATURE / 3)


@pytest.mark.parametrize("alpha", [0.5, 1.2, 1.8])
def test_a_free_particle_spreads_by_the_mittag_leffler_function(alpha):
    measure = {"moments": {"times": [16, 64, 256]}}
    moments = simulate(langevin(2**16, 256, alpha, FREE, measure=measure))["moments"]
    rate = K * math.gamma(alpha + 1) / (MASS * TEMPERATURE)
    t = moments.time.values
    series = sum((-rate * t**alpha) ** k / math.gamma(alpha * k + 3) for k in range(60))
    exact = 2 * TEMPERATURE / MASS * t**2 * series
    assert_close(moments.mean_square, moments.mean_square_error, exact)


def between_walls(alpha, particles=4096, friction="memory", k=3):
    """The density in the outer, middle and inner thirds over the mean, and m⟨v²⟩/T, with errors."""
    measure = {"radial": {"bins": 3}, "moments": LATE}
    tables = langevin(
        particles,
        2**13,
        alpha,
        LINE,
        0.05,
        friction,
        {"k": k},
        start={"uniform": True},
        measure=measure,
    )
    result = simulate(tables)
    square, error = np.array(level(result["moments"], "velocity_square")) * MASS / TEMPERATURE
    return (
        np.append(2 * result["radial"].density.values[::-1], square),
        np.append(2 * result["radial"].density_error.values[::-1], error),
    )


@pytest.mark.parametrize("alpha", [0.2, 1.2, 1.6])
def test_an_interval_is_filled_evenly_at_the_temperature(alpha):
    assert_close(*between_walls(alpha), 1)


def test_it_is_not_if_the_friction_breaks_the_theorem(monkeypatch):
    monkeypatch.setattr(
        "rfbm_hpc.model.langevin.memory_kernel", lambda _: memory_kernel(Correlation(1.1))
    )
    found, error = between_walls(1.6)
    assert (np.abs(found - 1) > 0.02 + 4.5 * error)[[0, -1]].all()


def test_without_memory_particles_pile_up_at_the_walls():
    (outer, *_), (error, *_) = between_walls(1.5, 512, friction=3, k=K)
    assert outer > 1.2 + 4.5 * error


def test_without_memory_the_velocity_is_a_harmonic_walk():
    moments = simulate(langevin(2048, 2**12, 1.4, FREE, friction=3, measure={"moments": LATE}))[
        "moments"
    ]
    exact = K * math.gamma(2.4) * (3 / MASS) ** -1.4 / MASS**2
    assert_close(*level(moments, "velocity_square"), exact)


def test_the_error_falls_with_dt():
    errors = []
    for dt in (1.2, 0.6, 0.3):
        tables = langevin(4096, 512, 1.2, FREE, dt, force=HARMONIC, measure={"moments": LATE})
        value, error = (
            np.array(level(simulate(tables)["moments"], "velocity_square")) * MASS / TEMPERATURE
        )
        errors.append(np.array([abs(value - 1), 4.5 * error]))
    for coarse, fine in itertools.pairwise(errors):
        assert fine.sum() < (coarse[0] - coarse[1]) * 0.6


def test_a_soft_wall_a_hard_one_and_a_force_give_boltzmanns_density():
    wall = {"left": {"rule": "soft", "amplitude": 6, "decay": 4}}
    edges, x = np.array([-3, -0.4, 0.3, 1]), np.linspace(-3, 1, 4001)[:-1] + 5e-4
    measure, force = {"grid": {"edges": edges.tolist()}}, {**HARMONIC, "drift": 1}
    tables = langevin(2048, 2**13, 0.8, LINE, 0.05, wall=wall, force=force, measure=measure)
    grid = simulate(tables)["grid"]
    weights = np.exp((x - 1.5 * x**2 - 1.5 * np.exp(-4 * (1 + x))) / TEMPERATURE)
    exact = np.histogram(x, edges, weights=weights)[0] / weights.sum()
    assert_close(grid.probability, grid.probability_error, exact)


def test_an_absorbing_wall_takes_those_that_fly_into_it():
    """With almost no friction: by time t, those that go right above 1/t or left above 3/t."""
    wall, measure = (
        {"right": {"rule": "absorbing"}},
        {"survival": {"times": [25, 50, 200]}, "exits": {}},
    )
    result = simulate(langevin(8192, 200, 1.5, LINE, noise={"k": 1e-8}, wall=wall, measure=measure))
    found, slowness = result["survival"], math.sqrt(MASS / (2 * TEMPERATURE))
    exact = [(math.erf(slowness / t) + math.erf(3 * slowness / t)) / 2 for t in found.time.values]
    assert_within_errors(found.survival, exact, found.survival_error)
    places = result["exits"].exit_position.values
    np.testing.assert_allclose(places[np.isfinite(places)], 1)
    assert np.isfinite(places).mean() == pytest.approx(1 - float(found.survival[-1]))


def test_a_mask_is_filled_evenly(tmp_path):
    y, x = np.ogrid[-5.5:6, -5.5:6]
    np.save(tmp_path / "ring.npy", (np.hypot(x, y) < 6) & (np.hypot(x - 1, y) > 2))
    mask = {"shape": "mask", "file": str(tmp_path / "ring.npy"), "pixel_size": 0.2}
    measure = {"grid": {"bins": 4}, "moments": LATE}
    result = simulate(langevin(256, 2**12, 0.7, mask, 0.05, measure=measure))
    grid, (square, error) = result["grid"], level(result["moments"], "velocity_square")
    assert_within_errors(grid.density, 1 / float(grid.volume.sum()), grid.density_error)
    assert_within_errors(square, 2 * TEMPERATURE / MASS, error)


def test_a_bounce_in_a_disk_keeps_the_angular_momentum():
    """With almost no friction a particle then never comes nearer the centre than its first chord."""
    measure, start = {"trajectories": {}}, {"position": [0.8, 0]}
    tables = langevin(4, 2**12, 1, DISK, 0.05, noise={"k": 1e-16}, start=start, measure=measure)
    for path in simulate(tables)["trajectories"].position.values:
        (x, y), (dx, dy) = path[:-1].T, np.diff(path, axis=0).T
        first, last = np.median((x * dy - y * dx).reshape(8, -1), axis=1)[[0, -1]]
        assert np.hypot(x, y).max() > 0.99
        assert last == pytest.approx(first, rel=1e-3)


def test_a_force_too_strong_for_the_step_is_reported():
    with pytest.raises(rfbm_hpc.InputError, match=r"force\.potential.*Lower noise\.dt"):
        simulate(langevin(4, 4096, 1.2, FREE, 3, force=HARMONIC, measure={"moments": {}}))


def test_stopping_extending_and_ranks_change_no_bit(tmp_path):
    measure = {"moments": {}, "wall_distance": {"window": [100, 900]}}
    tables = langevin(5, 1024, 1.5, DISK, noise={"method": "stream"}, measure=measure)
    interrupted(tables, tmp_path / "run.h5", windows=6)
    tables["run"] |= {"steps": 2**17}
    cli(save(tables, tmp_path / "run.toml"), cwd=tmp_path, ranks=3)
    simulate(tables, tmp_path / "at_once.h5")
    for group in ("measure", "restart"):
        assert_same_bits(tmp_path / "run.h5", tmp_path / "at_once.h5", group)


def test_runs_merge(tmp_path):
    paths = [tmp_path / f"{seed}.h5" for seed in (1, 2)]
    parts = [
        simulate(langevin(64, 64, 1.5, LINE, run={"seed": n}), path) for n, path in enumerate(paths)
    ]
    merge(paths, tmp_path / "both.h5", False, print)
    merged = rfbm_hpc.open_result(tmp_path / "both.h5")["moments"].velocity_square
    np.testing.assert_allclose(merged, sum(part["moments"].velocity_square for part in parts) / 2)
