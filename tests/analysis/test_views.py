"""The analysis follows what shapes and measurements declare."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import rfbm_hpc
from drawn import assert_tidy, curves
from rfbm_hpc.analysis.export import Request, export
from rfbm_hpc.geometry.shapes.mask import pixels, reading
from rfbm_hpc.measures import KINDS
from rfbm_hpc.measures.base import Law, Measure, View
from rfbm_hpc.measures.moments import Moments, MomentsPlan
from rfbm_hpc.store.stored import Stored
from support import assert_within_errors, deck, simulate


class Undeclared(Moments):
    view = Measure.view


class SidePlan(MomentsPlan):
    """With a dataset that has no dimension in common with the others."""

    @property
    def layout(self):
        layout = super().layout
        return replace(layout, scales={**layout.scales, "side": np.array([-1, 1])})

    def small_datasets(self, samples):
        return {**super().small_datasets(samples), "weight": (("side",), np.array([0.25, 0.75]))}


class Declared(Moments):
    def view(self, domain):
        law = Law(symbol="growth", sums="batch_sum_mean_square", of_alpha=(1, 0))
        return View(quantities={"mean_square": "my square"}, law=law)

    def plan(self, scene, inputs):
        return SidePlan(**vars(super().plan(scene, inputs)))


@pytest.fixture
def of_new_kinds(tmp_path, monkeypatch):
    """A result whose kinds the program that reads it does not know."""
    with monkeypatch.context() as patch:
        patch.setitem(KINDS, "undeclared", Undeclared)
        patch.setitem(KINDS, "declared", Declared)
        measure = {"undeclared": {}, "declared": {}}
        return simulate(deck(640, 256, 1.2, {"shape": "free"}, measure=measure), tmp_path / "r.h5")


def test_a_kind_that_declares_nothing_has_a_figure_of_each_estimate(of_new_kinds):
    figures, data = rfbm_hpc.plot(of_new_kinds, "undeclared"), of_new_kinds["undeclared"]
    drawn = {figure.axes[0].get_ylabel(): figure for figure in figures.values()}
    assert drawn.keys() == {"mean", "mean_square", "displacement_square"}
    for key, figure in drawn.items():
        ((x, y, error),) = curves(figure.axes[0]).values()
        np.testing.assert_allclose(
            [x, y, error], [data.time, data[key].squeeze(), data[f"{key}_error"].squeeze()]
        )
        assert_tidy(figure)


def test_a_declared_law_is_fitted_and_drawn(of_new_kinds):
    (fit,) = rfbm_hpc.fit(of_new_kinds)
    assert (fit.kind, fit.symbol, fit.against, fit.theory) == ("declared", "growth", "time", 1.2)
    assert_within_errors(fit.exponent, 1.2, fit.error)
    (figure,) = rfbm_hpc.plot(of_new_kinds, "declared").values()
    assert figure.axes[0].get_ylabel() == "my square"
    assert "growth" in next(iter(curves(figure.axes[0])))


def test_datasets_with_unlike_dimensions_get_a_table_each(of_new_kinds, tmp_path):
    with Stored(of_new_kinds.path) as stored:
        paths = export(stored, Request("csv", ["declared"]), tmp_path, print)
    by_step, by_side = (list(csv.DictReader(path.read_text().splitlines())) for path in paths)
    assert [path.name for path in paths] == ["r_declared.csv", "r_declared_side.csv"]
    assert [float(row["mean_square"]) for row in by_step] == list(
        of_new_kinds["declared"].mean_square
    )
    assert by_side == [{"side": "-1", "weight": "0.25"}, {"side": "1", "weight": "0.75"}]


def test_the_file_says_what_a_distance_is_counted_from():
    result = simulate(deck(2, 4, measure={"wall_distance": {}}))
    assert json.loads(result["wall_distance"].attrs["view"])["law"]["place"] == {"walls": 1}


@pytest.mark.slow
def test_a_mask_is_fitted_and_drawn_without_being_rebuilt(tmp_path, monkeypatch):
    Image.fromarray(np.pad(np.full((9, 12), 255, np.uint8), 2)).save(tmp_path / "m.png")
    domain = {"shape": "mask", "file": str(tmp_path / "m.png")}
    result = simulate(deck(8, 64, domain=domain), tmp_path / "r.h5")
    monkeypatch.setattr(reading, "load_image", None)
    monkeypatch.setattr(pixels.Pixels, "_codes_and_holes", None)
    assert [fit.measure for fit in rfbm_hpc.fit(result)] == ["moments", "wall_distance"]
    assert "grid_optical" in rfbm_hpc.plot(result)
