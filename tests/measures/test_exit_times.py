"""A mean exit time is withheld while the survivors could still move it."""

import numpy as np
import pytest

import rfbm_hpc
from support import assert_within_errors, deck, simulate

ABSORBING = {"wall": {"rule": "absorbing"}, "measure": {"exits": {}}}
INTERVAL = {"shape": "interval", "length": 20}
EXACT = 10.5826**2  # for normal diffusion, with each wall 0.5826σ further out


@pytest.mark.slow
def test_a_mean_time_is_right_or_withheld(tmp_path, capsys):
    given = []
    for steps in (180, 400, 600, 800, 1600):
        source = deck(4000, steps, 1, INTERVAL, noise={"method": "stream"}, **ABSORBING)
        exits = rfbm_hpc.run(source, output=tmp_path / "exits.h5")["exits"]
        left = exits.exit_step.values[exits.exit_step > 0]
        assert exits.mean_time_so_far == pytest.approx(left.mean())
        assert exits.wall_mean_time_so_far.values @ exits.share.values == pytest.approx(
            left.sum() / 4000
        )
        given.append(bool(np.isfinite(exits.mean_time)))
        assert np.isfinite(exits.mean_time_error) == given[-1]
        assert ("so it is NaN" not in capsys.readouterr().err) == given[-1]
        for name in ("mean_time", "wall_mean_time"):
            if np.isfinite(exits[name]).all():
                assert_within_errors(exits[name], EXACT, exits[f"{name}_error"])
        if steps == 180:
            assert np.isnan(exits.wall_mean_time).all()
            assert exits.mean_time_so_far < 0.8 * EXACT
        if steps == 800:
            assert exits.survivors > 0
    assert given == [False, False, False, True, True]


@pytest.mark.parametrize("steps", [2**6, 2**12])
def test_the_infinite_mean_time_of_a_half_line_is_withheld(steps):
    source = deck(300, steps, 1, {"shape": "half_line"}, start={"position": 0.1}, **ABSORBING)
    exits = simulate(source)["exits"]
    assert np.isnan(exits.mean_time)
    assert exits.mean_time_so_far > 1
