"""Leaps and walks abreast end on the bits of a plain loop over the steps."""

import itertools

import numpy as np
import pytest

from rfbm_hpc import InputError, fgn
from rfbm_hpc.geometry.shapes.box import BoxShape
from rfbm_hpc.model.forces import NoForce
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.stepping.fixed import walk
from rfbm_hpc.stepping.method import new_paths
from support import deck, simulate

STEPS = 20_000


def walk_unseen(start, sigma, noise):
    """The end of a free walk, and the share of its steps that were leapt."""
    axes = len(start)
    paths = new_paths(1, axes, STEPS, every_step=True)
    paths.path[:], paths.position[:] = np.nan, start
    space, walls = BoxShape((-np.inf,) * axes, (np.inf,) * axes), WallTable().compiled(sigma)
    walk(space, walls, NoForce(), sigma, start, noise[np.newaxis], paths, 0, 1, 0, 0, STEPS, STEPS)
    return paths.position[0], np.isnan(paths.path).mean()


def one_by_one(start, sigma, noise):
    return np.column_stack([start, sigma * noise.astype(float)]).cumsum(axis=1)[:, -1]


@pytest.mark.parametrize("sigma", [1.0, 0.3, 1e-20, 7e20])
def test_leaps_change_no_bit(sigma):
    """From near zero, from powers of two, and from where many single-precision steps tie."""
    starts = sigma * np.array([(0.0, 0.1), (2.0**14, -(2.0**15)), (-3e5 / 7, 1e9 / 7)])
    noises, shares = fgn(STEPS, alpha=1.9, particles=40).astype(np.float32), []
    for start, noise in itertools.product(map(tuple, starts), noises.reshape(-1, 2, STEPS)):
        end, share = walk_unseen(start, sigma, noise)
        assert end.tolist() == one_by_one(start, sigma, noise).tolist()
        shares.append(share)
    assert np.mean(shares) > 0.1


def test_steps_that_end_halfway_between_two_doubles_are_not_leapt():
    start = (1.5 * 2.0**50, -1.5 * 2.0**50)  # where doubles are a quarter apart
    noise = np.random.default_rng(1).integers(-8, 9, (2, STEPS)).astype(np.float32) / 8
    end, share = walk_unseen(start, 1.0, noise)
    assert (end.tolist(), share) == (one_by_one(start, 1.0, noise).tolist(), 0)
    assert walk_unseen(start, 1.0, 2 * noise)[1] == 1


@pytest.mark.parametrize("method", ["circulant", "stream"])
def test_no_sample_falls_into_a_leap(method):
    times, window = [1, 9000, 9001, 26_624, 26_625, 41_000], [45_000, 45_100]
    measure = {"moments": {"times": times}, "trajectories": {"window": window}}
    tables = deck(1, 50_000, 1.9, {"shape": "free"}, noise={"method": method}, measure=measure)
    result, path = simulate(tables), fgn(50_000, alpha=1.9, method=method).cumsum()
    assert np.array_equal(result["moments"]["mean"][:, 0], path[np.array(times) - 1])
    assert np.array_equal(result["trajectories"].position[0, :, 0], path[slice(*window)])


@pytest.mark.parametrize("particles", [1, 6, 9])
@pytest.mark.parametrize(("method", "steps"), [("circulant", 300), ("stream", 27_000)])
def test_particles_abreast_do_not_mix(particles, method, steps):
    tables = {"noise": {"method": method}, "measure": {"trajectories": {"particles": particles}}}
    tables = deck(particles, steps, domain={"shape": "interval", "length": 9}, **tables)
    path = [np.zeros(particles)]
    for step in fgn(steps, alpha=1.6, particles=particles, method=method).T:
        path.append(np.where(abs(path[-1] + step) <= 4.5, path[-1] + step, path[-1]))
    assert np.array_equal(simulate(tables, window=77)["trajectories"].position[..., 0].T, path)


@pytest.mark.parametrize("method", ["circulant", "stream"])
def test_a_blow_up_is_noticed_in_either_loop(method):
    force = {"potential": {"stiffness": 5, "power": 4}}
    with pytest.raises(InputError, match=r"force\.potential"):
        simulate(deck(5, 300, domain={"shape": "free"}, noise={"method": method}, force=force))
