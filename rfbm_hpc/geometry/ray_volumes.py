"""The volumes of bins that are bundles of rays from one point: shells, cuts and ranges of angle.

A ray's direction is given by its angle from an axis, which has a sign in the plane. From three
dimensions on it also has a bearing around that axis.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Aim, Domain
from rfbm_hpc.geometry.quadrature import integrate_adaptively, integrate_on_lattice
from rfbm_hpc.geometry.shape import Lines
from rfbm_hpc.geometry.vectors import ball_shells, unit_ball


class RayBundles(NamedTuple):
    """Bins that each hold a range of directions and a range of distances from one point.

    Attributes
    ----------
    origin
        The point at which all rays begin.
    frame
        Orthonormal rows, of which the first is the axis that angles are measured from.
    near, far
        The range of distances of each bin.
    low, high
        The range of directions, with the shape (bin, coordinate): the angle, then the bearing.
    half_width
        The largest distance from the axis that counts.
    """

    origin: np.ndarray
    frame: np.ndarray
    near: np.ndarray
    far: np.ndarray
    low: np.ndarray
    high: np.ndarray
    half_width: float = math.inf


def shell_volumes(domain: Domain, edges: np.ndarray, soft: bool) -> np.ndarray:
    """Return the volume between each two radii. With `soft` walls it is not clipped to the domain."""
    if soft or not domain.walls:
        return ball_shells(domain.ndim, edges)
    if (own := domain.shell_volumes(edges)) is not None:
        return own
    everywhere = Aim(domain.origin, (1.0, *domain.origin[1:]), 180)
    return cut_volumes(domain, everywhere, math.inf, edges, soft)


def cut_volumes(
    domain: Domain, aim: Aim, half_width: float, edges: np.ndarray, soft: bool
) -> np.ndarray:
    """Return the volume of a cut between each two distances from its origin.

    The cut holds what lies within both `aim.half_angle` and `half_width` of its axis. With `soft`
    walls it is not clipped to the domain.
    """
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
    return _integrated(domain, RayBundles(origin, frame, near, far, low, high, half_width))


def angle_volumes(domain: Domain, polar: bool, edges: np.ndarray) -> np.ndarray:
    """Return the volume of the domain between each two azimuths, or `polar` angles, in degrees.

    In free space it is the angle in radians, or the solid angle.
    """
    edges = np.radians(np.clip(edges, 0, 180) if polar else edges)
    if not domain.walls:
        return -math.tau * np.diff(np.cos(edges)) if polar else np.diff(edges)
    domain, dropped_volume = (not polar and domain.projected((0, 1))) or (domain, 1.0)
    low, high = edges[:-1, np.newaxis], edges[1:, np.newaxis]
    frame = np.eye(domain.ndim)
    if domain.ndim == 3:
        frame, (start, stop) = frame[[2, 0, 1]], (-math.pi if polar else 0, math.pi)
        low, high = np.insert(low, int(polar), start, 1), np.insert(high, int(polar), stop, 1)
    near, far = np.zeros(len(low)), np.full(len(low), domain.farthest)
    return dropped_volume * _integrated(
        domain, RayBundles(np.zeros(domain.ndim), frame, near, far, low, high)
    )


def farthest_from(domain: Domain, origin: np.ndarray) -> float:
    """Return an upper bound on the distance from `origin` to any point of the domain."""
    corner = np.abs(domain.bounds - origin[:, np.newaxis]).max(axis=1)
    return min(math.hypot(*corner), math.hypot(*origin) + domain.farthest)


def _open_cut(ndim: int, half_angle: float, half_width: float, radii: np.ndarray) -> np.ndarray:
    """Return the volumes of a cut in free space. The half angle is in radians."""
    from scipy.special import betainc

    def share(sine: np.ndarray | float) -> np.ndarray:
        """Return the share of all directions that lie within an acute angle of the axis."""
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


def _integrated(domain: Domain, bundles: RayBundles) -> np.ndarray:
    """Return the volume of the domain in each bundle, from the chords of its rays."""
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
        volumes[filled] = integrate_on_lattice(volume_inside, low, high)
        return volumes
    along, *across = bundles.frame @ (corners - bundles.origin).T
    if ndim == 2:
        breaks = np.arctan2(across[0], along)[:, np.newaxis]
    else:
        polar = np.arctan2(np.hypot(*across), along)
        breaks = np.column_stack([polar, np.arctan2(across[1], across[0])])
    turned = [breaks + turn for turn in (-math.tau, 0, math.tau)]  # An azimuth may pass 180°.
    volumes[filled] = integrate_adaptively(volume_inside, low, high, np.vstack(turned).round(13))
    # Rays that start on a wall and head outwards find a chord as long as the rounding error.
    return np.where(volumes > (1e-13 * math.hypot(*bundles.origin)) ** ndim, volumes, 0)


def _bearings(ndim: int, coordinates: tuple[np.ndarray, ...]) -> tuple[np.ndarray, float]:
    """Return unit vectors across the axis, with the shape (component, ray), and their weight.

    The weight turns an integral over the coordinates into one over the sphere of bearings.
    """
    if ndim == 2:
        return np.ones(1), 1.0
    if ndim == 3:
        return np.array([np.cos(coordinates[0]), np.sin(coordinates[0])]), 1.0
    from scipy.special import ndtri

    normal = ndtri(coordinates)
    return normal / np.linalg.norm(normal, axis=0), (ndim - 1) * unit_ball(ndim - 1)
