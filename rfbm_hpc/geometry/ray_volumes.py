"""The volumes of bins that are bundles of rays from a point: shells, cuts and ranges of angle.

A ray's direction is its angle from an axis, which has a sign in the plane, and from three
dimensions on also its bearing around that axis.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Aim, Domain
from rfbm_hpc.geometry.shape import Lines
from rfbm_hpc.geometry.vectors import ball_shells, unit_ball
from rfbm_hpc.geometry.volumes import adaptive, lattice


class Bundles(NamedTuple):
    origin: np.ndarray
    frame: np.ndarray  # orthonormal rows, the axis first
    near: np.ndarray  # by bin
    far: np.ndarray
    low: np.ndarray  # bins × coordinates of the direction
    high: np.ndarray
    half_width: float = math.inf  # the largest distance from the axis


def shell_volumes(domain: Domain, edges: np.ndarray, soft: bool) -> np.ndarray:
    if soft or not domain.walls:
        return ball_shells(domain.ndim, edges)
    if (own := domain.shell_volumes(edges)) is not None:
        return own
    everywhere = Aim(domain.origin, (1.0, *domain.origin[1:]), 180)
    return cut_volumes(domain, everywhere, math.inf, edges, soft)


def cut_volumes(
    domain: Domain, aim: Aim, half_width: float, edges: np.ndarray, soft: bool
) -> np.ndarray:
    """Between distances from the origin, within both the angle and the half width of the axis."""
    ndim, origin, edges = domain.ndim, np.array(aim.origin), np.maximum(edges, 0.0)
    if soft or not domain.walls:
        return _open_cut(ndim, math.radians(aim.half_angle), half_width, edges)
    if ndim == 1:
        signs = (1, -1) if aim.half_angle == 180 else (1,)
        ends = (np.clip(origin + s * aim.direction[0] * edges, *domain.bounds[0]) for s in signs)
        return np.sum([np.abs(np.diff(along)) for along in ends], axis=0)
    edges = np.minimum(edges, farthest_from(domain, origin))
    near, far = edges[:-1], edges[1:]
    widest = np.full(len(near), math.radians(aim.half_angle))
    narrowed = near > half_width
    widest[narrowed] = np.arcsin(half_width / near[narrowed])
    # Above three dimensions a bearing is a normal vector, given by its quantiles.
    bearing = [[-math.pi, math.pi]] if ndim == 3 else [[0.0, 1.0]] * (ndim - 1) * (ndim > 3)
    low, high = (np.tile([0.0, *(ends[i] for ends in bearing)], (len(near), 1)) for i in (0, 1))
    low[:, 0], high[:, 0] = -widest * (ndim == 2), widest
    frame = np.linalg.qr(np.column_stack([aim.direction, np.eye(ndim)]))[0].T
    frame[0] = aim.direction
    return _integrated(domain, Bundles(origin, frame, near, far, low, high, half_width))


def angle_volumes(domain: Domain, polar: bool, edges: np.ndarray) -> np.ndarray:
    """Between angles in degrees. In free space that is the angle in radians, or the solid angle."""
    edges = np.radians(np.clip(edges, 0, 180) if polar else edges)
    if not domain.walls:
        return -math.tau * np.diff(np.cos(edges)) if polar else np.diff(edges)
    domain, behind = (not polar and domain.projected((0, 1))) or (domain, 1.0)
    low, high = edges[:-1, np.newaxis], edges[1:, np.newaxis]
    frame = np.eye(domain.ndim)
    if domain.ndim == 3:
        frame, (start, stop) = frame[[2, 0, 1]], (-math.pi if polar else 0, math.pi)
        low, high = np.insert(low, int(polar), start, 1), np.insert(high, int(polar), stop, 1)
    near, far = np.zeros(len(low)), np.full(len(low), domain.farthest)
    return behind * _integrated(domain, Bundles(np.zeros(domain.ndim), frame, near, far, low, high))


def farthest_from(domain: Domain, origin: np.ndarray) -> float:
    """A bound on the distance from the origin to any point inside."""
    corner = np.abs(domain.bounds - origin[:, np.newaxis]).max(axis=1)
    return min(math.hypot(*corner), math.hypot(*origin) + domain.farthest)


def _open_cut(ndim: int, half_angle: float, half_width: float, radii: np.ndarray) -> np.ndarray:
    from scipy.special import betainc

    def share(sine: np.ndarray | float) -> np.ndarray:
        """Of all directions, those within an acute angle of the axis."""
        return betainc((ndim - 1) / 2, 0.5, np.square(sine)) / 2

    if ndim == 1:
        return np.diff(radii) * (2 if half_angle == math.pi else 1)
    if math.isinf(half_width):
        acute = share(math.sin(half_angle))
        return ball_shells(ndim, radii) * (acute if half_angle <= math.pi / 2 else 1 - acute)
    # A strip is a cone with a round cap, and the rest of the cylinder around that cone.
    width = np.minimum(radii, half_width)
    cone = share(width / np.maximum(radii, 1e-300)) * unit_ball(ndim) * radii**ndim
    cylinder = unit_ball(ndim - 1) * width ** (ndim - 1) * np.sqrt(radii**2 - width**2)
    return np.diff(cone + cylinder * (1 - 1 / ndim))


def _integrated(domain: Domain, bundles: Bundles) -> np.ndarray:
    if (own := domain.bundle_volumes(bundles)) is not None:
        return own
    ndim, filled = domain.ndim, np.flatnonzero(bundles.far > bundles.near)

    def volume_inside(bins: np.ndarray, angle: np.ndarray, *bearing: np.ndarray) -> np.ndarray:
        sine, (around, weight) = np.sin(angle), _bearings(ndim, bearing)
        local = np.column_stack([np.cos(angle), *(sine * part for part in around)])
        far = bundles.far[filled[bins]]
        if math.isfinite(bundles.half_width):
            far = np.minimum(far, bundles.half_width / np.maximum(np.abs(sine), 1e-100))
        starts = np.broadcast_to(bundles.origin, local.shape)
        lines = Lines(starts, local @ bundles.frame, bundles.near[filled[bins]], far)
        line, enters, leaves = domain.chords(lines)
        volumes = np.bincount(line, leaves**ndim - enters**ndim, len(bins))
        return volumes * sine ** (ndim - 2) * (weight / ndim)

    volumes, low, high = np.zeros(len(bundles.near)), bundles.low[filled], bundles.high[filled]
    if ndim > 3 or (corners := domain.corners) is None:
        volumes[filled] = lattice(volume_inside, low, high)
        return volumes
    along, *across = bundles.frame @ (corners - bundles.origin).T
    if ndim == 2:
        breaks = np.arctan2(across[0], along)[:, np.newaxis]
    else:
        polar = np.arctan2(np.hypot(*across), along)
        breaks = np.column_stack([polar, np.arctan2(across[1], across[0])])
    turned = [breaks + turn for turn in (-math.tau, 0, math.tau)]  # an azimuth may pass 180°
    volumes[filled] = adaptive(volume_inside, low, high, np.vstack(turned).round(13))
    # Rays that start on a wall and head outwards find a chord as long as the rounding error.
    return np.where(volumes > (1e-13 * math.hypot(*bundles.origin)) ** ndim, volumes, 0)


def _bearings(ndim: int, coordinates: tuple[np.ndarray, ...]) -> tuple[np.ndarray, float]:
    """Unit vectors across the axis, as components × rays, and their measure per coordinate."""
    if ndim == 2:
        return np.ones(1), 1.0
    if ndim == 3:
        return np.array([np.cos(coordinates[0]), np.sin(coordinates[0])]), 1.0
    from scipy.special import ndtri

    normal = ndtri(coordinates)
    return normal / np.linalg.norm(normal, axis=0), (ndim - 1) * unit_ball(ndim - 1)
