"""The names of regions, the two halves of their window, and the default windows in a mask."""

import numpy as np
import pytest

import rfbm_hpc
from rfbm_hpc.deck.deck import Deck
from support import assert_same_bits, assert_within_errors, deck, simulate

NOISE = {"sigma": 0.5, "method": "stream"}


@pytest.fixture
def strips(tmp_path):
    """Three strips of 450, 600 and 450 pixels. The second and third are parts of the first."""
    labels = np.zeros((40, 60), "u1")
    labels[5:35, 5:20], labels[5:35, 20:40], labels[5:35, 40:55] = 1, 2, 3
    np.save(tmp_path / "strips.npy", labels)
    (tmp_path / "tree.csv").write_text("id,parent,acronym\n1,,MY\n2,1,IO\n3,1,NTS\n4,3,absent\n")
    files = {"file": str(tmp_path / "strips.npy"), "ontology": str(tmp_path / "tree.csv")}
    return {"shape": "mask", **files}


@pytest.mark.parametrize(
    ("keys", "volumes"),
    [
        ({}, {"MY (unassigned)": 450, "IO": 600, "NTS": 450}),
        ({"labels": ["MY"]}, {"MY": 1500}),
        ({"labels": [1]}, {"MY": 1500}),
    ],
)
def test_a_name_means_the_structure_with_its_parts(strips, keys, volumes):
    bins = Deck(deck(domain=strips, measure={"regions": keys})).case(0).plans["regions"].bins
    assert dict(zip(bins.labels["name"][1], bins.volumes(), strict=True)) == volumes


def test_in_a_mask_only_the_wall_distance_skips_the_first_half(strips):
    measure = {"grid": {}, "wall_distance": {}, "own": {"kind": "wall_distance", "window": [0, 9]}}
    plans = Deck(deck(domain=strips, measure=measure)).case(0).plans
    windows = [plan.layout.attributes["window"] for plan in plans.values()]
    assert windows == [[0, 256], [128, 256], [0, 9]]


@pytest.mark.slow
@pytest.mark.parametrize("walk", [{}, {"adaptive": {}}])
def test_the_halves_are_those_of_the_paths(strips, walk):
    measure = {"regions": {"every": 1}, "trajectories": {"particles": 128}}
    tables = {"start": {"region": "NTS"}, "noise": {"sigma": 0.5}, **walk}
    result = simulate(deck(128, 1000, 1, strips, measure=measure, **tables))
    found, x = result["regions"], result["trajectories"].position.values[..., 0]
    assert found.first_half_ends == 512
    first, second = (
        (np.digitize(half, [20, 40])[..., None] == range(3)).reshape(4, 32, -1, 3).mean(axis=(0, 2))
        for half in (x[:, 1:513], x[:, 513:])
    )
    assert found.probability_first_half.values == pytest.approx(first.mean(axis=0))
    assert found.probability_second_half.values == pytest.approx(second.mean(axis=0))
    error = (second - first).std(axis=0, ddof=1) / np.sqrt(32)
    assert found.probability_change_error.values == pytest.approx(error)
    assert found.halves_agree[2] == 0


@pytest.mark.slow
def test_the_halves_of_a_stationary_run_agree(strips, tmp_path, capsys):
    """Normal diffusion keeps a uniform start uniform."""
    source = deck(512, 1024, 1, strips, noise=NOISE, measure={"regions": {}})
    found = rfbm_hpc.run(source, output=tmp_path / "even.h5")["regions"]
    assert (found.halves_agree == 1).all()
    assert_within_errors(found.probability_change, 0, found.probability_change_error)
    assert "disagree" not in capsys.readouterr().err
    rfbm_hpc.run({**source, "start": {"region": "NTS"}}, output=tmp_path / "spreading.h5")
    assert "disagree in 3 of 3 regions" in capsys.readouterr().err


@pytest.mark.slow
def test_the_halves_move_when_the_run_is_made_longer(strips, tmp_path):
    def source(steps):
        return deck(16, steps, 1, strips, noise=NOISE, measure={"regions": {"every": 3}})

    for steps in (100, 130, 700):
        rfbm_hpc.run(source(steps), output=tmp_path / "grown.h5", quiet=True)
    simulate(source(700), tmp_path / "whole.h5")
    assert_same_bits(tmp_path / "grown.h5", tmp_path / "whole.h5")
