"""At tolerance 0 the adaptive walk follows a walk that takes every step of the same noise."""

import itertools

import numpy as np
import pytest

from rfbm_hpc.stepping.adaptive import blocks
from shape_examples import EXAMPLES, build, start_inside
from support import ROOT, deck, simulate

RULES = [
    {"rule": rule, "test": test}
    for rule in ("inelastic", "elastic", "stuck", "absorbing")
    for test in ("endpoint", "path")
]
MASK = {"shape": "mask", "file": str(ROOT / "input_decks/section/section.png"), "pixel_size": 0.05}
STEPS = 2**16 + 777


def walked(domain, alpha, sigma, **tables):
    """Positions, in steps."""
    measure = {"trajectories": {"particles": 4, "every": 4099}}
    noise = {"method": "tree", "sigma": sigma}
    tables = deck(4, STEPS, alpha, domain, noise=noise, measure=measure, **tables)
    return simulate(tables)["trajectories"].position.values / sigma


def scale_margins(patch, factor):
    margins = blocks.margins
    patch.setattr(blocks, "margins", lambda *arguments: margins(*arguments) * factor)


@pytest.mark.parametrize(
    "name",
    [
        name if name == "interval" else pytest.param(name, marks=pytest.mark.slow)
        for name in [*EXAMPLES, "mask"]
        if name != "box_8"
    ],
)
def test_it_follows_its_twin(name, monkeypatch):
    """Under the path test a step ends where it crosses the wall, which amplifies rounding. There
    the twin is the adaptive loop itself, with margins that let it skip nothing.
    """
    domain = EXAMPLES.get(name, MASK)
    start = {} if name == "mask" else start_inside(build(domain))
    axes = 2 if name == "mask" else build(domain).ndim
    # In each the walk crosses the domain about once; the last drift then keeps it at a wall.
    walks = (0.8, 0.08, 1e-9), (1.5, 0.003, 1e-9), (1.2, 0.01, -2e-4)
    for wall, (alpha, sigma, drift) in itertools.product(RULES if name != "free" else [{}], walks):
        tables = {"wall": wall, "start": start, "force": {"drift": [drift] * axes}}
        ours = walked(domain, alpha, sigma, adaptive={}, **tables)
        with monkeypatch.context() as patch:
            amplifies = wall.get("test") == "path" and wall["rule"] in ("elastic", "stuck")
            if amplifies:
                scale_margins(patch, np.inf)
            plain = walked(domain, alpha, sigma, **tables, **{"adaptive": {}} if amplifies else {})
        atol = 0 if amplifies else 1e-6
        np.testing.assert_allclose(ours, plain, rtol=0, atol=atol, err_msg=f"{wall} {alpha}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "test"),
    [
        ("interval", "endpoint"),
        ("interval", "path"),
        ("disk", "endpoint"),
        ("ring", "endpoint"),
    ],
)
def test_projected_blocks_end_alike_in_rows_and_one_by_one(name, test, monkeypatch):
    measure = {"moments": {}, "wall_distance": {}}
    tables = {"wall": {"rule": "stuck", "test": test}, "start": {"uniform": True}}
    tables |= {
        "adaptive": {"tolerance": 0.05},
        "force": {"drift": [1e-14] * (1 + (name != "interval"))},
    }
    tables = deck(2, 2**46, 1.5, EXAMPLES[name], noise={"sigma": 1e-9}, measure=measure, **tables)
    in_rows = simulate(tables)
    monkeypatch.setattr(blocks, "_SHORT_BITS", 0)
    assert all(simulate(tables)[key].identical(in_rows[key]) for key in measure)


def test_a_margin_that_is_too_small_is_noticed(monkeypatch):
    scale_margins(monkeypatch, 1 / 8)
    tables = {"wall": {"rule": "stuck"}, "force": {"drift": 1e-9}}
    ours = walked(EXAMPLES["interval"], 0.8, 0.08, adaptive={}, **tables)
    assert np.abs(ours - walked(EXAMPLES["interval"], 0.8, 0.08, **tables)).max() > 0.1


@pytest.mark.parametrize("alpha", [0.3, 1.0, 1.99])
def test_a_block_strays_farthest_in_its_middle(alpha):
    t = np.linspace(0, 1, 1001)
    variance = t**alpha * (1 - t) + t * (1 - t) ** alpha - t * (1 - t)
    assert variance.max() == pytest.approx(2**-alpha - 0.25, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["stuck", "absorbing"])
@pytest.mark.parametrize("every", [1, 7])
def test_given_every_samples_exactly_those_steps(rule, every):
    snapshots = {"kind": "wall_distance", "times": [0, 5000, "100%"], "average": 900}
    measure = {
        "wall_distance": {"window": [3001, "90%"], "every": every},
        "snapshots": {**snapshots, "every": 3 * every},
        "survival": {},
        "moments": {},
    }
    domain = {"shape": "interval", "length": 3000}
    plain = deck(
        20, STEPS, 1.4, domain, noise={"method": "tree"}, wall={"rule": rule}, measure=measure
    )
    ours, plain = simulate({**plain, "adaptive": {}}), simulate(plain)
    for name in measure:
        for key in {"batch_counts", "batch_samples", "density", "mean"} & set(plain[name]):
            assert np.array_equal(ours[name][key], plain[name][key], equal_nan=True), (name, key)


@pytest.mark.parametrize("rule", ["inelastic", "elastic", "stuck"])
def test_positions_keep_their_precision_in_the_widest_domain(rule):
    """Beside a wall at 10^14 the walk is the one beside a wall at 0, to the last place of a double."""
    measure = {"trajectories": {"particles": 8, "every": 2**18}}
    tables = {"wall": {"rule": rule}, "measure": measure, "adaptive": {}}
    widest = {"shape": "interval", "length": 2e14}
    far, near = (
        simulate(deck(8, 2**26, 0.8, domain, start={"position": at}, **tables))[
            "trajectories"
        ].position
        for domain, at in ((widest, 40 - 1e14), ({"shape": "half_line"}, 40))
    )
    # A step that ends within half a place of the wall may be told apart; the next contact mends it.
    assert np.median(np.abs(far + 1e14 - near)) <= (1 if rule == "stuck" else 64) * np.spacing(1e14)
    assert near.max() > 1000
