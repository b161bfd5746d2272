"""What setup.cfg declares. CI also runs this file with every dependency at its lower bound."""

import configparser
import re

import numpy as np
import pytest
from PIL import Image

import rfbm_hpc
from support import ROOT, assert_within_errors, cli, deck, save


def test_every_dependency_has_the_bounds_that_ci_tests():
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    required = setup["options"]["install_requires"].split()
    assert [line for line in required if not re.match(r"[\w.-]+>=\d", line)] == []
    (numba,) = (line for line in required if line.startswith("numba"))
    assert ",<" in numba
    assert f"- {numba} " in (ROOT / "environment.yml").read_text()


@pytest.mark.slow
def test_every_verb_works_on_a_mask(tmp_path):
    radius = np.hypot(*np.ogrid[-20:20, -20:20])
    tissue = (radius > 5) & (radius < 18)
    Image.fromarray(tissue).save(tmp_path / "ring.png")
    tables = deck(
        2000,
        100,
        1,
        {"shape": "mask", "file": "ring.png"},
        noise={"method": "stream"},
        wall={"rule": "inelastic"},
        measure={"grid": {"bins": 2}, "moments": {}},
    )
    save(tables, tmp_path / "d.toml")
    assert "with 1 hole" in cli("check", "d.toml", cwd=tmp_path).stdout
    cli("d.toml", cwd=tmp_path, ranks=2)
    with rfbm_hpc.open_result(tmp_path / "d.h5") as result:
        grid = result["grid"]  # Brownian motion stays uniform
        assert_within_errors(grid.density, 1 / tissue.sum(), grid.density_error)
    assert "alpha" in cli("fit", "d.h5", cwd=tmp_path).stdout
    cli("plot", "d.h5", "--dpi=30", cwd=tmp_path)
    cli("export", "d.h5", "--format=tiff", cwd=tmp_path)
    assert list(tmp_path.glob("figures/*.png"))
    assert list(tmp_path.glob("d_grid.tif*"))
