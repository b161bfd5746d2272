"""The trail of one group of walkers, on a grid that exists only where they have been.

    value[c] += B_c(x) / V_c        when a walker at x lays its trail,
    C(x) ∝ Σ_c value[c]·B_c(x)      when one reads it.

B_c is the quadratic spline of node c. With a spacing of √2·w, laying and reading together smooth
by a kernel with the variance w² on each axis. V_c is the share of B_c that lies in the domain. So a
trail that is even over the domain gives all nodes one value, and has no slope even beside a wall.
Two points that are more than three spacings apart on any axis share no node.

The nodes are kept in cubic tiles, which a hash table finds. Each walker remembers a window of two
tiles along each axis around itself, and needs the table only when it nears the window's edge.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.splines import REACH, SplineVolumes
from rfbm_hpc.geometry.vectors import row_of
from rfbm_hpc.jit import Point, inlined, jitted, kernel, put

U64 = np.uint64
SPACING_PER_WIDTH = math.sqrt(2)
TILE_BITS = (0, 7, 3, 2)  # By dimension, a tile has 2^this nodes along each axis.
_HASH_FACTOR = U64(0x9E3779B97F4A7C15)
_NO_WINDOW = 2**60
_LEAST_VOLUME = 1e-12  # A node with less lies outside the domain, and takes no trail.
_USED, _READY = range(2)

Triple = tuple[float, float, float]


class Tiles(NamedTuple):
    """The arrays of a trail, as the kernels see them. A place is an index into `values`."""

    values: np.ndarray  # the nodes of one tile after another, with x running fastest
    gains: np.ndarray  # 1/V_c at the same places; empty in free space
    corners: np.ndarray  # tile × axis: the lowest node of each tile
    table: np.ndarray  # the hash table, which holds the number of a tile, or −1
    counts: np.ndarray  # how many tiles are in use, and how many of those have their gains
    per_length: float  # 1/spacing
    window_corner: np.ndarray  # walker × axis: the lowest node of its window
    window_places: np.ndarray  # walker × 2^axes: where the tiles of its window begin
    places: np.ndarray  # walker × 3^axes: the nodes around it
    offsets: np.ndarray  # walker × axis: how far it is from the middle one of those, from −½ to ½


@jitted
def _tile_at(tiles: Tiles, corner: tuple[int, int, int]) -> int:
    """Return the number of the tile with this lowest node. If there is none, take the next free one."""
    axes, mixed, mask = tiles.corners.shape[1], U64(0), U64(len(tiles.table) - 1)
    for axis in range(axes):
        mixed = (mixed + U64(corner[axis])) * _HASH_FACTOR
        mixed ^= mixed >> U64(32)
    slot = (mixed * _HASH_FACTOR >> U64(32)) & mask
    while tiles.table[slot] >= 0:
        tile, same = tiles.table[slot], True
        for axis in range(axes):
            same &= tiles.corners[tile, axis] == corner[axis]
        if same:
            return int(tile)
        slot = (slot + U64(1)) & mask
    tile = tiles.table[slot] = tiles.counts[_USED]
    tiles.counts[_USED] += 1
    for axis in range(axes):
        tiles.corners[tile, axis] = corner[axis]
    return int(tile)


@jitted
def _centre_window(tiles: Tiles, row: int, first: tuple[int, int, int]) -> None:
    """Give a walker the window whose middle is nearest to the three nodes from `first` on."""
    axes = tiles.corners.shape[1]
    bits = TILE_BITS[axes]
    for axis in range(axes):
        tiles.window_corner[row, axis] = (first[axis] + 1 - (1 << bits - 1)) >> bits << bits
    for which in range(1 << axes):
        corner = (0, 0, 0)
        for axis in range(axes):
            lowest = tiles.window_corner[row, axis] + ((which >> axis & 1) << bits)
            corner = put(corner, axis, lowest)  # type: ignore[assignment]
        tiles.window_places[row, which] = _tile_at(tiles, corner) << bits * axes


@inlined
def _nodes_along(axis: int, x: Point) -> int:
    """Return how many nodes surround a point along an axis, which may be one that x lacks."""
    return 3 if axis < len(x) else 1


@inlined
def locate(tiles: Tiles, row: int, x: Point) -> None:
    """Find the nodes around a walker at x, which `lay` and `slope_at` then use."""
    bits, walker = TILE_BITS[len(x)], U64(row)
    last, first, within = (1 << bits) - 1, (0, 0, 0), True
    for axis in range(len(x)):
        at = x[axis] * tiles.per_length
        middle = np.rint(at)
        tiles.offsets[walker, axis] = at - middle
        first = put(first, axis, int(middle) - 1)  # type: ignore[assignment]
        within &= U64(first[axis] - tiles.window_corner[walker, axis]) < U64(2 * last)
    if not within:
        _centre_window(tiles, row, first)
    for axis in range(len(x)):
        in_window = first[axis] - tiles.window_corner[walker, axis]
        first = put(first, axis, in_window)  # type: ignore[assignment]
    for k in range(_nodes_along(2, x)):
        for j in range(_nodes_along(1, x)):
            v, w = first[1] + j, first[2] + k
            which, line = 2 * (v >> bits) + 4 * (w >> bits), (v & last) + ((w & last) << bits)
            for i in range(3):
                u = first[0] + i
                tile = tiles.window_places[walker, U64(which + (u >> bits))]
                tiles.places[walker, 9 * k + 3 * j + i] = tile + (line << bits) + (u & last)


@inlined
def _splines(tiles: Tiles, row: int, axis: int, x: Point) -> tuple[Triple, Triple]:
    """Return the values and the slopes of the three splines around a walker, along one axis."""
    if axis >= len(x):
        return (1.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    f = tiles.offsets[U64(row), axis]
    below, above = f - 0.5, f + 0.5
    return (0.5 * below * below, 0.75 - f * f, 0.5 * above * above), (below, -2 * f, above)


@inlined
def slope_at(tiles: Tiles, row: int, x: Point) -> Point:
    """Return Σ_c value[c]·∇B_c(x), per spacing, for a walker that has been located at x."""
    along_x, slope_x = _splines(tiles, row, 0, x)
    along_y, slope_y = _splines(tiles, row, 1, x)
    along_z, slope_z = _splines(tiles, row, 2, x)
    slope = (-0.0, -0.0, -0.0)
    for k in range(_nodes_along(2, x)):
        for j in range(_nodes_along(1, x)):
            level = rise = -0.0
            for i in range(3):
                value = tiles.values[U64(tiles.places[U64(row), 9 * k + 3 * j + i])]
                level += along_x[i] * value
                rise += slope_x[i] * value
            slope = (
                slope[0] + rise * (along_y[j] * along_z[k]),
                slope[1] + level * (slope_y[j] * along_z[k]),
                slope[2] + level * (along_y[j] * slope_z[k]),
            )
    for axis in range(len(x)):
        x = put(x, axis, slope[axis])
    return x


@inlined
def _lay_one(tiles: Tiles, row: int, x: Point, amount: float, walled: bool) -> None:
    along_x = _splines(tiles, row, 0, x)[0]
    along_y, along_z = _splines(tiles, row, 1, x)[0], _splines(tiles, row, 2, x)[0]
    for k in range(_nodes_along(2, x)):
        for j in range(_nodes_along(1, x)):
            share = amount * along_y[j] * along_z[k]
            for i in range(3):
                place = U64(tiles.places[U64(row), 9 * k + 3 * j + i])
                tiles.values[place] += share * along_x[i] * (tiles.gains[place] if walled else 1.0)


@jitted
def lay(tiles: Tiles, positions: np.ndarray, zero_point: Point, amount: float) -> None:
    """value[c] += amount·B_c(x)/V_c, for each located walker that has not been absorbed."""
    for row in range(len(positions)):
        if np.isnan(positions[U64(row), 0]):
            continue
        if tiles.gains.size:
            _lay_one(tiles, row, zero_point, amount, True)
        else:
            _lay_one(tiles, row, zero_point, amount, False)


@inlined
def has_room(tiles: Tiles) -> bool:
    """Return whether there are enough free tiles for every walker to move its window."""
    return bool(tiles.counts[_USED] + tiles.window_places.size <= len(tiles.corners))


@inlined
def _tile_radius(axes: int) -> float:
    """Return how many spacings the splines of a tile reach from its centre."""
    return (((1 << TILE_BITS[axes]) - 1) / 2 + REACH) * math.sqrt(axes)


@inlined
def has_gains(tiles: Tiles, shape: Shape, zero_point: Point) -> bool:
    """Give new tiles that are clear of the walls their gains of 1. Return whether all now have theirs."""
    axes = len(zero_point)
    bits = TILE_BITS[axes]
    while tiles.gains.size and tiles.counts[_READY] < tiles.counts[_USED]:
        tile, centre = tiles.counts[_READY], zero_point
        for axis in range(axes):
            node = tiles.corners[tile, axis] + ((1 << bits) - 1) / 2
            centre = put(centre, axis, node / tiles.per_length)
        if not shape.clearance(centre) * tiles.per_length > _tile_radius(axes):
            return False
        for place in range(tile << bits * axes, tile + 1 << bits * axes):
            tiles.gains[place] = 1.0
        tiles.counts[_READY] += 1
    return True


@kernel
def _enter(tiles: Tiles, corners: np.ndarray) -> None:
    for tile in range(len(corners)):
        corner = (0, 0, 0)
        for axis in range(corners.shape[1]):
            corner = put(corner, axis, corners[tile, axis])  # type: ignore[assignment]
        _tile_at(tiles, corner)


@kernel
def locate_all(tiles: Tiles, positions: np.ndarray, zero_point: Point) -> None:
    """Locate each walker that has not been absorbed."""
    for row in range(len(positions)):
        if not np.isnan(positions[row, 0]):
            locate(tiles, row, row_of(positions, row, zero_point))


class Trail:
    """Owns the arrays of a trail, and does what kernels cannot: it allocates, and integrates.

    Attributes
    ----------
    tiles : Tiles
        The arrays. `load` and `make_room` replace them.
    """

    def __init__(self, domain: Domain, width: float, walkers: int) -> None:
        self._domain, self._spacing, axes = domain, SPACING_PER_WIDTH * width, domain.ndim
        self._side, self._nodes = 1 << TILE_BITS[axes], 1 << TILE_BITS[axes] * axes
        self._volumes = SplineVolumes(domain, self._spacing) if domain.has_walls else None
        self._gains_at_walls: dict[bytes, np.ndarray] = {}  # by corner; all groups share them
        self._of_walkers = (
            np.zeros((walkers, axes), np.int64),
            np.zeros((walkers, 2**axes), np.int64),
            np.zeros((walkers, 3**axes), np.int64),
            np.zeros((walkers, axes)),
        )
        self.load(np.zeros(0))

    def saved(self) -> np.ndarray:
        """Return the trail as numbers: the corner and then the values of each tile that has any.

        The tiles are sorted, so the numbers do not depend on restarts.
        """
        used, axes = self.tiles.counts[_USED], self._domain.ndim
        corners, values = self.tiles.corners[:used], self.tiles.values.reshape(-1, self._nodes)
        order = np.lexsort(corners.T)
        order = order[values[:used].any(axis=1)[order]]
        numbers = np.empty((len(order), axes + self._nodes))
        numbers[:, :axes] = corners[order]
        for first in range(0, len(order), 4096):  # in parts, to spare a second copy
            numbers[first : first + 4096, axes:] = values[order[first : first + 4096]]
        return numbers.ravel()

    def load(self, saved: np.ndarray) -> None:
        """Replace the trail by one that was `saved`. The walkers must then be located anew."""
        axes = self._domain.ndim
        numbers = saved.reshape(-1, axes + self._nodes)
        self._allocate(numbers[:, :axes].astype(np.int64), numbers[:, axes:], np.zeros(0))
        self.tiles.window_corner[:] = _NO_WINDOW

    def fade(self, factor: float, least: float) -> None:
        """Multiply the trail by a factor, and forget values below `least`. Then as for `load`."""
        values = self.tiles.values[: self.tiles.counts[_USED] * self._nodes]
        values *= factor
        values[values < least] = 0
        self.load(self.saved())

    def make_room(self) -> None:
        """Enlarge the arrays if the next step could need more tiles than are free."""
        if not has_room(tiles := self.tiles):
            used, ready = tiles.counts
            values = tiles.values.reshape(-1, self._nodes)[:used]
            self._allocate(tiles.corners[:used], values, tiles.gains[: ready * self._nodes])

    def _allocate(self, corners: np.ndarray, values: np.ndarray, gains: np.ndarray) -> None:
        """Make arrays that hold these tiles and as many again. Zeros take no memory until written."""
        room = 2 * (len(corners) + self._of_walkers[1].size) + 64
        self.tiles = tiles = Tiles(
            np.zeros(room * self._nodes),
            np.zeros(room * self._nodes if self._volumes else 0),
            np.zeros((room, self._domain.ndim), np.int64),
            np.full(2 << room.bit_length(), -1, np.int32),
            np.array([0, len(gains) // self._nodes]),
            1 / self._spacing,
            *self._of_walkers,
        )
        tiles.values.reshape(room, -1)[: len(values)] = values
        tiles.gains[: len(gains)] = gains
        _enter(tiles, np.ascontiguousarray(corners))

    def find_gains(self) -> None:
        """Give their gains to the tiles that lack them."""
        (used, ready), domain = self.tiles.counts, self._domain
        if self._volumes is None or used == ready:
            return
        corners = self.tiles.corners[ready:used]
        gains = self.tiles.gains.reshape(-1, self._nodes)[ready:used]
        depths = domain.depths((corners + (self._side - 1) / 2) * self._spacing)
        clear = depths - domain.depth_error > _tile_radius(domain.ndim) * self._spacing
        gains[clear] = 1.0
        for tile in np.flatnonzero(~clear):
            if (key := corners[tile].tobytes()) not in self._gains_at_walls:
                volumes = self._volumes.of_block(corners[tile], self._side).T.ravel()
                volumes[volumes > 1 - 1e-9] = 1.0  # as if the kernel had found the tile clear
                self._gains_at_walls[key] = 1 / np.where(volumes > _LEAST_VOLUME, volumes, np.inf)
            gains[tile] = self._gains_at_walls[key]
        self.tiles.counts[_READY] = used
