"""When a block of 2^level steps may be taken whole, and what a wall then does to it.

With H = α/2, the noise of a block has the standard deviation σ·2^(level·H) along each axis. A block
is taken whole under one of three rules.

1. It cannot touch a wall, because its chord stays farther from the walls than its margin.
2. It is short compared with the way to the next sample.
3. It is short compared with its distance from the point that is measured.

Rules 2 and 3 need a tolerance above 0. They let a block meet a wall, and project its end onto the
domain. The steps inside the block would have gone farther out than its end does, and the wall would
have pushed them back by that much more. So for a block the walls are moved inwards by the mean of
that excess, the wall shift β·σ·(2^(level·H) − 1).
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus, moved
from rfbm_hpc.jit import Point, inlined, jitted
from rfbm_hpc.noise.overshoot import overshoot
from rfbm_hpc.noise.splitting import TOP
from rfbm_hpc.stepping.adaptive.position import FreeStep
from rfbm_hpc.stepping.adaptive.table import extent

STRAY_CHANCE = 1e-10  # the largest chance that a block leaves its margin
_SAMPLED_WITHIN = 0.5  # a level samples out to this many times the size of the next level
_SHORT_BITS = 24  # a row of blocks of sizes up to 2^this·σ adds up exactly in one double


def sizes(alpha: float) -> np.ndarray:
    """Return the standard deviation of a block of each level, in units of σ."""
    return np.array([2.0 ** (level * alpha / 2) for level in range(TOP + 2)])


def margins(alpha: float, dimensions: int) -> np.ndarray:
    """Return how far a block of each level may stray from its chord, in units of σ.

    The distance of each step from the chord is Gaussian, and its variance is largest in the middle
    of the block. Each step gets an equal part of STRAY_CHANCE, which bounds the chance that any of
    them goes beyond the margin.
    """
    from scipy.special import chdtri

    levels = np.arange(TOP + 2)
    widths = np.ceil(16 * np.sqrt(chdtri(dimensions, STRAY_CHANCE / 2.0**levels))) / 16
    return widths * 1.01 * math.sqrt(2**-alpha - 0.25) * sizes(alpha)


class BlockLengths(NamedTuple):
    """The distances that rule 1 and the sampling compare with. Each array is indexed by level."""

    margin: np.ndarray  # how far a block may stray from its chord
    resolved: np.ndarray  # beyond this distance from a focus, samples are at least a block apart
    depth_error: float  # the most by which the shape's `depth` understates a distance


def block_lengths(domain: Domain, alpha: float, sigma: float) -> BlockLengths:
    rounding = 2.0**-48 * extent(domain)
    margin = sigma * margins(alpha, domain.ndim) + rounding
    return BlockLengths(margin, _SAMPLED_WITHIN * sigma * sizes(alpha), domain.depth_error)


class Projection(NamedTuple):
    """The numbers of rules 2 and 3. Each array is indexed by level."""

    stride: np.ndarray  # the usual length of a block, with its drift
    wall_shift: np.ndarray
    tolerance: float  # also the most stride, as a share of the size of a barrier or hollow bend
    per_step_to_go: float  # rule 2: a block may have this share of the steps to the next sample
    per_distance: float  # rule 3: its stride may be this share of the distance from the point
    refines_far_samples: bool  # whether rule 3 yields to rule 2 before each sample of the top level
    highest_in_a_row: int  # up to this level, blocks can be taken in rows, as single steps are


def projection_of(
    free: FreeStep, alpha: float, tolerance: float, wall_shift: bool, whole_path: bool
) -> Projection:
    """Return the numbers of rule 2, with rule 3 switched off.

    Parameters
    ----------
    free
        The size and the drift of one step.
    alpha, tolerance, wall_shift
        As in the deck.
    whole_path
        Whether the walls test the whole path of a step. A single step then stops where it crosses
        a wall, which a block does not, so blocks cannot be taken in rows.
    """
    stride = free.sigma * sizes(alpha) + math.hypot(*free.drift) * 2.0 ** np.arange(TOP + 2)
    shifts = wall_shift * overshoot(alpha) * free.sigma * (sizes(alpha) - 1)
    share = tolerance ** (2 / alpha)
    in_a_row = 0 if whole_path else int(_SHORT_BITS / (alpha / 2))
    return Projection(stride, shifts, tolerance, share / (1 + share), 0.0, False, in_a_row)


@inlined
def projected(shape: Shape, x: Point, y: Point) -> Point:
    """Return where the stuck rule ends a block that leads from x to y, before the wall shift.

    In a convex domain that is the point nearest to y. In any other, the nearest point may lie beyond
    a barrier, so the block slides along the wall that it meets.
    """
    return shape.nearest(y) if shape.convex_within(x) == math.inf else _slid(shape, x, y)


@jitted
def _slid(shape: Shape, x: Point, y: Point) -> Point:
    if shape.contains(y) and shape.leaves(x, y) > 1:
        return y
    touch = shape.exit_point(x, y)
    normal, rest = shape.normal(touch, shape.wall_at(touch)), minus(y, touch)
    if dot(normal, normal) < 0.5:  # the point is so near a slit that its side underflows
        return touch
    return shape.nearest(moved(moved(touch, rest, 1.0), normal, -dot(rest, normal) * (1 + 1e-9)))
