"""Runs that must come out right in every shape."""

import math
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest

from shape_examples import BOUNDED, EXAMPLES, WALLED, build, start_inside
from support import (
    ENVIRONMENT,
    ROOT,
    assert_same_bits,
    assert_within_errors,
    cli,
    deck,
    save,
    simulate,
)

PATHS = {"trajectories": {"particles": 32}}


def each(names):
    """The quick suite leaves out what takes long to compile, or is close to another example."""
    quick = {"half_line", "interval", "disk"}
    marked = [pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in names]
    return pytest.mark.parametrize("name", marked)


def histograms(domain):
    """Every kind that the domain can have, with bins that its walls cut."""
    ndim, finite = domain.ndim, math.isfinite(domain.volume)
    reach = {} if finite else {"range": [0, 10]}
    off_centre = {"origin": [0.7, 0.2, 1.1, 0, 0, 0, 0, 0][:ndim], "direction": [1.0] * ndim}
    tables = {
        "grid": {"bins": 3, "axes": list(range(min(ndim, 3))), **reach},
        "projection": {"kind": "grid", "bins": 5, "axes": [ndim - 1], **reach},
        "radial": {"bins": 6, "spacing": "linear", **reach},
        "cut": {"bins": 4, "half_angle": 40, "range": [1, 20]},
        "strip": {"kind": "cut", "edges": [0, 1, 3, 6, 20], "width": 3 + ndim, **off_centre},
    }
    for wall in [None, *domain.walls[:2]] if domain.walls else []:
        named = {"wall": wall} if wall else {}
        tables[f"to_{wall}"] = {"kind": "wall_distance", "bins": 6, **named}
    if ndim > 1:
        tables["azimuth"] = {"kind": "angular", "angle": "azimuth", "bins": 5, "range": [-50, 310]}
        tables["angular"] = {"bins": 5}
    return tables


def paths(table, *, steps=200, alpha=1.2, sigma=1.0, **tables):
    tables = {"start": start_inside(build(table)), **tables}
    source = deck(
        32,
        steps,
        alpha,
        table,
        noise={"sigma": sigma, "method": "circulant"},
        measure=PATHS,
        **tables,
    )
    return simulate(source)["trajectories"].position.values


def noise(ndim, **options):
    return np.diff(paths({"shape": "free", "dimensions": ndim}, **options), axis=1)


def assert_flat(name, alpha):
    domain, particles = build(EXAMPLES[name]), 40_000
    source = deck(
        particles, 64, alpha, EXAMPLES[name], run={"batches": 256}, start={"uniform": True}
    )
    result = simulate({**source, "measure": histograms(domain)})
    for measure in histograms(domain):
        found = result[measure]
        share = found.volume.values / domain.volume
        assert not found.counts.values[share == 0].any(), measure
        many = share * particles > 20  # enough for an error to be trusted
        values, errors = found.density.values[many], found.density_error.values[many]
        assert_within_errors(values, 1 / domain.volume, np.maximum(errors, 1e-4 * values))
        if measure not in ("cut", "strip"):
            assert found.counts.sum() == found.samples, measure
            assert share.sum() == pytest.approx(1, rel=1e-4), measure


@pytest.mark.slow
@each(BOUNDED)
def test_every_histogram_is_flat_for_brownian_motion(name):
    assert_flat(name, alpha=1)


@pytest.mark.slow
def test_a_little_persistence_is_not_flat():
    with pytest.raises(AssertionError, match="errors off"):
        assert_flat("sector_240", alpha=1.02)


@each(WALLED)
def test_hard_walls_keep_every_position_inside(name):
    domain = build(EXAMPLES[name])
    for rule in ("inelastic", "elastic", "stuck"):
        for test, sigma in (("endpoint", 1), ("endpoint", 300), ("path", 1), ("path", 300)):
            found = paths(EXAMPLES[name], sigma=sigma, wall={"rule": rule, "test": test})
            assert domain.inside(found.reshape(-1, domain.ndim)).all(), (rule, test, sigma)
            assert sigma > 1 or np.diff(found, axis=1).any(axis=2).mean() > 0.1


@each(WALLED)
def test_a_particle_is_absorbed_by_its_first_step_outside(name):
    domain = build(EXAMPLES[name])
    found = paths(EXAMPLES[name], wall={"rule": "absorbing", "test": "endpoint"})
    free = found[:, :1] + noise(domain.ndim).cumsum(axis=1)
    inside = domain.inside(free.reshape(-1, domain.ndim)).reshape(free.shape[:2])
    alive = inside.cumprod(axis=1)[..., np.newaxis]
    assert 0 < alive.mean() < 0.9
    np.testing.assert_allclose(found[:, 1:], np.where(alive, free, np.nan), atol=1e-9)


@each(WALLED)
def test_each_soft_wall_pushes_along_its_normal(name):
    domain, wall = build(EXAMPLES[name]), {"rule": "soft", "amplitude": 0.3, "decay": 0.7}
    shape, found = domain.geometry(), paths(EXAMPLES[name], wall=wall)
    pushes = (np.diff(found, axis=1) - noise(domain.ndim)).reshape(-1, domain.ndim)[::31]
    points = found[:, :-1].reshape(-1, domain.ndim)[::31]
    assert not domain.inside(points).all()
    for x, push in zip(map(tuple, points.tolist()), pushes, strict=True):
        expected = sum(
            0.3 * math.exp(-0.7 * shape.distance(x, w)) * np.array(shape.normal(x, w))
            for w in range(len(domain.walls))
        )
        assert push == pytest.approx(expected, abs=1e-9)


@each(EXAMPLES)
def test_the_default_measurements_run(name):
    result = simulate(deck(16, 256, 1.2, EXAMPLES[name]))
    for measure in build(EXAMPLES[name]).default_measures():
        found = result[measure]
        assert found.volume.sum() > 0
        assert not found.counts.values[found.volume.values == 0].any()
        assert found.attrs["kind"] == "cut" or found.counts.sum() == found.samples


@pytest.mark.slow
def test_results_are_equal_on_one_and_three_ranks(tmp_path):
    first_of_each_shape = {table["shape"]: table for table in reversed(EXAMPLES.values())}
    cases = [
        {
            "name": name,
            "domain": table,
            "start": start_inside(build(table)),
            "measure": {"moments": {}, **histograms(build(table))},
        }
        for name, table in first_of_each_shape.items()
    ]
    source = {"run": {"particles": 50, "steps": 500}, "noise": {"alpha": 1.4}, "case": cases}
    save(source, tmp_path / "deck.toml")
    for ranks in (1, 3):
        cli("deck.toml", "--output", f"on_{ranks}", cwd=tmp_path, ranks=ranks, timeout=280)
    results = sorted((tmp_path / "on_1").glob("*.h5"))
    assert len(results) == len(cases)
    for path in results:
        assert_same_bits(path, tmp_path / "on_3" / path.name)


@pytest.mark.slow
def test_the_check_for_contributors_fails_a_kernel_that_cannot_compile(tmp_path):
    page = (ROOT / "docs/contributing.md").read_text()
    check = shlex.split(re.search(r"^pytest .*-k ellipse$", page, re.MULTILINE)[0])
    (tmp_path / "fault.py").write_text(
        "from rfbm_hpc.jit import Point\n"
        "from rfbm_hpc.geometry.shapes.ellipse import EllipseShape\n"
        "def reflect(self, x: Point, y: Point, whole_path: bool) -> Point:\n"
        "    return tuple(list(x))\n"  # fine in Python, and only the stepping loop calls it
        "EllipseShape.reflect = reflect\n"
        "def pytest_collection_modifyitems(items):\n"  # Begin with a walk, to fail sooner.
        "    items.sort(key=lambda item: 'hard_walls' not in item.name)\n"
    )
    paths = {"PYTHONPATH": f"{ROOT}:{tmp_path}", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", *check, "-x", "-p", "fault", "-p", "no:cacheprovider"]
    done = subprocess.run(
        command, cwd=ROOT, env=ENVIRONMENT | paths, capture_output=True, text=True, timeout=280
    )
    assert done.returncode == 1
    assert "TypingError" in done.stdout
