"""The tree noise: its variance with no sampling, and the code that runs against a plain twin."""

import numpy as np
import pytest
from noise_twin import complex_normals

from rfbm_hpc import InputError, fgn
from rfbm_hpc.noise import philox, splitting
from rfbm_hpc.noise.splitting import HALO, design, variance_bound, variance_of_sum
from rfbm_hpc.noise.tree import Tree, TreeSteps, fill_level
from support import assert_within_errors


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.7, 1.2, 1.4, 1.9999])
def test_the_bound_meets_its_target(alpha):
    assert variance_bound(alpha) <= (1e-2 if alpha < 0.6 else 1e-3 if alpha < 1.2 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.3, 0.7, 1.4])
def test_the_bound_holds_for_any_sum(alpha):
    """Sums of every length, and a search that flips the bits of their ends to make it worse."""

    def error(first, stop):
        return abs(variance_of_sum(alpha, first, stop) / (stop - first) ** alpha - 1)

    chance, powers = np.random.default_rng(1), np.linspace(0, 61, 20)
    firsts = chance.integers(2**61, size=20).tolist()
    sums = [(first, first + int(2**power)) for first, power in zip(firsts, powers, strict=True)]
    first, stop = 2**20 // 3, 2**21 // 3
    for bit in range(18):
        near = (first, stop), (first ^ 1 << bit, stop), (first, stop ^ 1 << bit)
        first, stop = max(near, key=lambda ends: error(*ends))
    worst = max(error(*ends) for ends in [*sums, (first, stop)])
    assert variance_bound(alpha) / 2 < worst <= variance_bound(alpha)


def test_too_few_neighbours_are_noticed(monkeypatch):
    short = design(0.6)._replace(guess=design(0.6).guess[:8])
    monkeypatch.setattr(splitting, "design", lambda alpha: short)
    assert variance_bound.__wrapped__(0.6) > 1e-3


def level_of(tree, level, first, count):
    out = np.empty((tree.compiled.axes, count), np.float32)
    fill_level(tree.compiled, out, level, first)
    return out.astype(float)


@pytest.mark.parametrize("alpha", [0.3, 0.8, 1.999])
@pytest.mark.parametrize(("level", "first"), [(0, 0), (0, 2**34 - 64), (7, 2**54), (61, 0)])
def test_children_follow_the_formula_and_add_up_exactly(alpha, level, first):
    tree, (guess, fresh), count = Tree(alpha, 5, 2), design(alpha), 64 if level == 61 else 128
    tree.start_particle(3)
    children, at = level_of(tree, level, first, count)[1], first // 2 % 64 + 64
    parents = level_of(tree, level + 1, first // 2 - at, 192)[1]
    own = slice(at, at + count // 2)
    assert np.array_equal(children[::2] + children[1::2], parents[own])
    pairs = np.arange(first // 4 - HALO // 2, (first + count) // 4 + HALO // 2)
    white = complex_normals(pairs, 3, philox.stream_number(philox.TREE, 1, level), 5).view(float)
    size = 2 ** (alpha * (level + 1) / 2)
    half = np.correlate(parents, np.concatenate([-guess[::-1], [0], guess]), "same")[own]
    half += size * np.convolve(white, np.concatenate([fresh[:0:-1], fresh]), "valid")
    assert (children[::2] - children[1::2]) / 2 == pytest.approx(half, abs=1e-5 * size)


@pytest.mark.parametrize("alpha", [0.4, 1.0, 1.9])
def test_sampled_sums_have_the_right_variance(alpha):
    tree, levels, sums = Tree(alpha, 1, 1), np.array([0, 1, 20, 59]), []
    for particle in range(3000):
        tree.start_particle(particle)
        sums.append([level_of(tree, int(level), 0, 64)[0, 1:4].sum() for level in levels])
    ratio = np.mean(np.square(sums), axis=0) / (3 * 2.0**levels) ** alpha
    assert_within_errors(ratio, 1, np.sqrt(2 / 3000))


@pytest.mark.parametrize("alpha", [0.3, 0.8, 1.999])
@pytest.mark.parametrize("window", [0, 1, 2**46])
def test_fixed_steps_are_the_lowest_level(alpha, window):
    tree, steps = Tree(alpha, 5, 2), TreeSteps(alpha, 5, 2)
    out = np.empty((1, 2, steps.length), np.float32)
    tree.start_particle(3)
    for axis in range(2):
        steps.fill(out, 3, axis, window)
    assert np.array_equal(out[0], level_of(tree, 0, window * steps.length, steps.length))


def test_any_piece_can_be_made_alone():
    whole = fgn(40_000, alpha=1.3, method="tree", particles=2)
    assert np.array_equal(
        fgn(99, alpha=1.3, method="tree", particles=2, start=32_700), whole[:, 32_700:32_799]
    )
    assert fgn(100, alpha=1.3, method="tree", start=2**61).std() > 0.5


@pytest.mark.parametrize(
    ("noise", "named"),
    [
        ({"alpha": 0.2}, "alpha"),
        ({"alpha": 1, "tempering": {"form": "exponential", "time": 9}}, "tempering"),
    ],
)
def test_what_the_tree_cannot_make_is_refused(noise, named):
    with pytest.raises(InputError, match=f"{named}.*tree noise"):
        fgn(10, method="tree", **noise)


def test_the_numbers_stay_those_that_stored_runs_began_with():
    drawn = [*fgn(2, alpha=0.6, method="tree"), *fgn(2, alpha=1.6, method="tree", start=2**50)]
    assert drawn == pytest.approx([0.495, 0.0691, 1.4645, 0.6597], abs=2e-4)
