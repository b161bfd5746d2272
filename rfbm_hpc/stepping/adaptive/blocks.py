"""The sizes of blocks, and what becomes of one that is taken through a wall."""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus, moved
from rfbm_hpc.jit import Point, inlined, jitted
from rfbm_hpc.noise.splitting import TOP
from rfbm_hpc.stepping.adaptive.position import Motion
from rfbm_hpc.stepping.adaptive.table import extent

STRAY_CHANCE = 1e-10  # that a block leaves its margin, at most
_SAMPLED_WITHIN = 0.5  # a level samples out to this many times the next level's size
_SHORT_BITS = 24  # a row of blocks of up to 2^this·σ adds up exactly in one double


class Blocks(NamedTuple):
    """The arrays go by level."""

    margin: np.ndarray  # how far a block may stray from its chord
    resolved: np.ndarray  # from this distance to a focus on, samples are at least a block apart
    depth_error: float  # the most that a shape's `depth` understates a distance by
    projects: bool  # every wall has the stuck rule


class Projection(NamedTuple):
    """Which blocks may go through a wall, above tolerance 0."""

    stride: np.ndarray  # a block's usual length, by level
    tolerance: float
    per_step_to_go: float  # a block may have this share of the steps to the next sample
    of_focus: float  # or a stride of this share of the distance from the focus
    highest_in_a_row: int  # up to this level, the loop of single steps can take them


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


def blocks_of(domain: Domain, alpha: float, sigma: float, projects: bool) -> Blocks:
    rounding = 2.0**-48 * extent(domain)
    margin = sigma * margins(alpha, domain.ndim) + rounding
    resolved = _SAMPLED_WITHIN * sigma * sizes(alpha)
    return Blocks(margin, resolved, domain.depth_error, projects)


def projection_of(
    motion: Motion, alpha: float, tolerance: float, acts_at_distance: bool, whole_path: bool
) -> Projection:
    """With `acts_at_distance`, a block may also be long for being far from a focus."""
    stride = motion.sigma * sizes(alpha) + math.hypot(*motion.shift) * 2.0 ** np.arange(TOP + 2)
    share = tolerance ** (2 / alpha)
    # A single step stops where its path crosses a wall, and a block does not.
    in_a_row = 0 if whole_path else int(_SHORT_BITS / (alpha / 2))
    return Projection(
        stride, tolerance, share / (1 + share), tolerance * acts_at_distance, in_a_row
    )


@inlined
def projected(shape: Shape, x: Point, y: Point) -> Point:
    """The stuck rule for a block. Where the domain is not convex, the nearest point may lie beyond
    a barrier, so the block slides along the wall that it meets.
    """
    return shape.nearest(y) if shape.convex_within(x) == math.inf else _slid(shape, x, y)


@jitted
def _slid(shape: Shape, x: Point, y: Point) -> Point:
    if shape.contains(y) and shape.leaves(x, y) > 1:
        return y
    touch = shape.exit_point(x, y)
    normal, rest = shape.normal(touch, shape.wall_at(touch)), minus(y, touch)
    if dot(normal, normal) < 0.5:  # so near a slit that its side underflows
        return touch
    return shape.nearest(moved(moved(touch, rest, 1.0), normal, -dot(rest, normal) * (1 + 1e-9)))
