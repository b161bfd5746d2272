"""The sizes of blocks, and what becomes of one that is taken through a wall."""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus, moved
from rfbm_hpc.jit import Point, jitted
from rfbm_hpc.noise.splitting import TOP

STRAY_CHANCE = 1e-10  # that a block leaves its margin, at most
_SAMPLED_WITHIN = 0.5  # a level samples out to this many times the next level's size


class Blocks(NamedTuple):
    """The arrays go by level."""

    margin: np.ndarray  # how far a block may stray from its chord
    resolved: np.ndarray  # from this distance to a focus on, samples are at least a block apart
    stride: np.ndarray  # its usual length
    sigma: float
    shift: Point  # the drift of one step
    tolerance: float
    lead: float  # so many blocks must fit before the next sample, for one to be projected
    finest: int  # the level that is taken for single steps: 0, but in trials of the cost


def margins(alpha: float, dimensions: int) -> np.ndarray:
    """In units of σ. Each step's distance from the chord is Gaussian, and widest in the middle, so
    giving each an equal part of STRAY_CHANCE bounds the chance that any goes further.
    """
    from scipy.special import chdtri

    levels = np.arange(TOP + 2)
    widths = np.ceil(16 * np.sqrt(chdtri(dimensions, STRAY_CHANCE / 2.0**levels))) / 16
    return widths * 1.01 * math.sqrt(2**-alpha - 0.25) * sizes(alpha)


def sizes(alpha: float) -> np.ndarray:
    return np.array([2.0 ** (level * alpha / 2) for level in range(TOP + 2)])


def blocks_of(alpha: float, sigma: float, shift: Point, tolerance: float, extent: float) -> Blocks:
    """No wall is farther than `extent` from the origin, which limits the rounding near one."""
    size = sigma * sizes(alpha)
    return Blocks(
        margin=sigma * margins(alpha, len(shift)) + 2.0**-48 * extent,
        resolved=_SAMPLED_WITHIN * size,
        stride=size + math.hypot(*shift) * 2.0 ** np.arange(TOP + 2),
        sigma=sigma,
        shift=shift,
        tolerance=tolerance,
        lead=1 + min(tolerance ** (-2 / alpha), 1e300) if tolerance else math.inf,
        finest=0,
    )


@jitted
def projected(shape: Shape, x: Point, y: Point) -> Point:
    """The stuck rule for a block. Where the domain is not convex, the nearest point may lie beyond
    a barrier, so the block slides along the wall that it meets.
    """
    if shape.convex_within(x) == math.inf or (shape.contains(y) and shape.leaves(x, y) > 1):
        return shape.nearest(y)
    touch = shape.exit_point(x, y)
    normal, rest = shape.normal(touch, shape.wall_at(touch)), minus(y, touch)
    if dot(normal, normal) < 0.5:  # so near a slit that its side underflows
        return touch
    return shape.nearest(moved(moved(touch, rest, 1.0), normal, -dot(rest, normal) * (1 + 1e-9)))
