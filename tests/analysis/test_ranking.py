"""The intervals of a comparison, on made-up densities whose law and noise are known exactly."""

import numpy as np
import pytest
from scipy import ndimage, stats

from rfbm_hpc.analysis.comparison import density
from rfbm_hpc.analysis.comparison.microscope import PictureModel, depth_in
from rfbm_hpc.analysis.comparison.ranking import rank
from rfbm_hpc.analysis.comparison.table import TableModel

KEYS = [1.0, 1.5, 2.0, 2.5]
PLACES = np.linspace(0.05, 1, 24)


def noisy(exact, noise, rng):
    """The versions of a density from 8 batches, whose mean has this relative noise."""
    counts = exact * (1 + noise * 8**0.5 * rng.normal(size=(8, *exact.shape)))
    return density.versions(counts, np.ones(8), 8) / exact.mean()


def law(key, other=0.0):
    return np.exp(-key * PLACES + other * np.cos(9 * PLACES))


def ranked(truth, columns, laws, rng, noise=0.01, scatter=0.03, errors=True):
    values = 50 * truth * rng.lognormal(0, scatter, len(truth))
    model = TableModel(values, values * (scatter if errors else np.nan), np.arange(24) // 2)
    return rank(model, [noisy(one, noise, rng) for one in laws], columns, list(columns))


def fewest_covered(trials):
    """So many of the intervals of 95% cover the truth, except in one study of a thousand."""
    return stats.binom.ppf(1e-3, trials, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "errors"), [(0.01, True), (0.01, False), (0.1, True)])
def test_intervals_cover_the_truth_and_are_not_much_wider_than_the_scatter(noise, errors):
    rng, found = np.random.default_rng(1), []
    for truth in rng.uniform(1.55, 1.95, 40):
        laws = [law(key) for key in KEYS]
        best = ranked(law(truth), {"k": KEYS}, laws, rng, noise, errors=errors).best["k"]
        found.append([best[name] - truth for name in ("value", "low", "high")])
    miss, low, high = np.transpose(found)
    assert ((low < 0) & (high > 0)).sum() >= fewest_covered(40)
    assert np.median(high - low) < 2 * (2 * 1.96 * np.sqrt(np.mean(miss**2)))


def test_a_noisy_case_that_is_right_beats_a_quiet_one_that_is_wrong():
    """Plain least squares prefers the quiet one: their mean squares are 0.15² and about 0.1²."""
    rng, places = np.random.default_rng(1), np.linspace(0, 1, 2000)
    right, wrong = np.exp(-2 * places), np.exp(-1.65 * places)
    model = TableModel(right, 0.01 * right, np.arange(2000) // 125)
    model.learn_scatter = lambda fit: None  # The weights stay equal.
    densities = [noisy(wrong, 0.001, rng), noisy(right, 0.15, rng)]
    ranking = rank(model, densities, {"k": ["wrong", "right"]}, ["k"])
    assert ranking.order == [1, 0]
    assert (ranking.fits[1].residuals[0] ** 2).sum() > (ranking.fits[0].residuals[0] ** 2).sum()


@pytest.mark.parametrize(
    ("truth", "known", "advice"), [(3.0, "low", "above 2.5"), (0.7, "high", "below 1")]
)
def test_a_truth_beyond_the_sweep_gives_only_a_bound(truth, known, advice):
    best = ranked(law(truth), {"k": KEYS}, map(law, KEYS), np.random.default_rng(1)).best["k"]
    assert (best["verdict"], [end for end in ("value", "low", "high") if best[end]]) == (
        "edge",
        [known],
    )
    assert advice in best["reason"]
    assert KEYS[0] < best[known] < KEYS[-1]


def test_a_key_without_effect_is_undecided_beside_one_that_is_found():
    columns = {"k": [k for k in KEYS for _ in range(3)], "idle": [1, 2, 3] * 4}
    best = ranked(law(1.7), columns, map(law, columns["k"]), np.random.default_rng(1)).best
    assert (best["idle"]["verdict"], best["idle"]["value"]) == ("undecided", None)
    assert best["k"]["low"] < 1.7 < best["k"]["high"] < 1.9


def test_two_keys_are_found_together_though_a_case_is_missing():
    pairs = [(key, other) for key in KEYS for other in (0.05, 0.1, 0.2, 0.4)][:-1]
    columns = dict(zip("ko", map(list, zip(*pairs, strict=True)), strict=True))
    ranking = ranked(
        law(1.7, 0.15), columns, [law(*pair) for pair in pairs], np.random.default_rng(1)
    )
    assert (ranking.scales["k"].is_log, ranking.scales["o"].is_log) == (False, True)
    for key, truth in (("k", 1.7), ("o", 0.15)):
        assert (
            0.7 * truth < ranking.best[key]["low"] < truth < ranking.best[key]["high"] < 1.3 * truth
        )


def test_a_choice_keeps_the_values_that_are_not_ruled_out():
    shapes = {"a": 0.0, "like a": 0.0, "b": 0.2}
    columns = {"k": KEYS * 3, "rule": [name for name in shapes for _ in KEYS]}
    laws = [law(key, shapes[name]) for key, name in zip(*columns.values(), strict=True)]
    unsure, sure = (
        ranked(law(1.7, o), columns, laws, np.random.default_rng(1)).best for o in (0, 0.2)
    )
    assert (unsure["rule"]["value"], set(unsure["rule"]["plausible"])) == (None, {"a", "like a"})
    assert sure["rule"]["value"] == "b"
    assert sure["k"]["low"] < 1.7 < sure["k"]["high"]


def test_even_data_decide_nothing():
    keys = [-1.0, -0.3, 0.4, 1.0]
    ranking = ranked(law(0), {"k": keys}, map(law, keys), np.random.default_rng(1))
    assert not ranking.beats_null
    assert "even density" in ranking.best["k"]["reason"]


def test_runs_with_one_batch_are_ranked_without_an_interval():
    densities = [density.versions([law(key)], np.ones(1), 0) for key in KEYS]
    model = TableModel(law(1.9), 0.02 * law(1.9), np.arange(24) // 2)
    ranking = rank(model, densities, {"k": KEYS}, ["k"])
    assert (ranking.order[0], ranking.best["k"]["low"]) == (2, None)
    assert "batches" in ranking.best["k"]["reason"]


@pytest.mark.slow
def test_blotches_widen_the_interval_of_a_picture_as_they_should():
    """The noise is correlated over several pixels, so errors for independent pixels would be too small."""
    y, x = np.mgrid[-1:1:44j, -1:1:44j]
    tissue, rng, found = 1.0 * (x**2 + y**2 < 0.9), np.random.default_rng(1), []

    def exact(key):
        values = tissue * (
            np.maximum(depth_in(tissue > 0, np.ones(2)), 1) ** -0.7 + 0.1 * key * np.cos(9 * x)
        )
        return tissue * (values + 0.3)

    for truth in rng.uniform(1.6, 1.9, 12):
        blotches = ndimage.gaussian_filter(rng.normal(size=x.shape), 2)
        stain = (2 + exact(truth)) * (1 + 0.1 * x) + 0.2 * blotches
        model = PictureModel(stain, tissue, tissue > 0, np.ones(2), 0.0)
        best = rank(
            model, [noisy(exact(key), 0.002, rng) for key in KEYS], {"k": KEYS}, ["k"]
        ).best["k"]
        found.append((best["low"] or -np.inf, truth, best["high"] or np.inf))
    low, truth, high = np.transpose(found)
    assert ((low < truth) & (truth < high)).sum() >= fewest_covered(12)
    assert np.median(high - low) < 1
