"""Walkers that avoid their group's trail. test_reference.py has the published mean squares."""


from scipy.interpolate import BSpline

from restarts import assert_as_if_at_once, interrupted, run
from support import assert_same_bits, deck, simulate

LINE, PLANE, SPACE = ({"shape": "free", "dimensions": d} for d in (1, 2, 3))
INTERVAL = {"shape": "interval", "length": 9}
SPLINE = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5], extrapolate=False)


def avoiding(particles=8, steps=200, alpha=1.2, domain=INTERVAL, *, keys=(), **tables):
    interaction = {"strength": 0.3, "width": 0.5, "group": 4, **dict(keys)}
    tables["noise"] = {"dt": 0.5, **tables.get("noise", {})}
    return deck(particles, steps, alpha, domain, interaction=interaction, **tables)


def paths_of(tables):
    """Particle × step × axis, from the start."""
    steps = tables["run"]["steps"]
    measure = {"trajectories": {"particles": tables["run"]["particles"], "window": [0, steps]}}
    return simulate({**tables, "measure": measure})["trajectories"]["position"].values


def test_a_run_restarts_with_the_same_bits(tmp_path):
    tables = avoiding(12, 900, keys={"memory": 1}, noise={"method": "stream"})
    interrupted(tables, tmp_path / "a.h5", windows=4)
    run(tables, tmp_path / "a.h5")
    assert_as_if_at_once(tmp_path / "a.h5", tables)
    assert_same_bits(tmp_path / "a.h5", tmp_path / "at_once.h5", "restart")
