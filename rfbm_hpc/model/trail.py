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
from rfbm_hpc.jit import Point, inlined, jitted, kernel, prefetch, put

U64 = np.uint64
SPACING_PER_WIDTH = math.sqrt(2)
TILE_BITS = (0, 7, 3, 2)  # By dimension, a tile has 2^this nodes along each axis.
_HASH_FACTOR = U64(0x9E3779B97F4A7C15)
_PROBE_STRIDE = 67  # slots; it is odd, and leads out of a block's own
_NO_WINDOW = 2**60
_LEAST_VOLUME = 1e-12  # A node with less lies outside the domain, and takes no trail.
_TILES_AT_ONCE = 4096
_USED, _READY = range(2)

Triple = tuple[float, float, float]


class Tiles(NamedTuple):
    """The arrays of a trail, as the kernels see them. A place is an index into `values`."""

    values: np.ndarray  # the nodes of one tile after another, with x running fastest
    gains: np.ndarray  # 1/V_c, for a tile of ones and then each tile at a wall; empty in free space
    to_gains: np.ndarray  # for each tile, what to add to its places to find their gains
    corners: np.ndarray  # tile × axis: the lowest node of each tile
    table: np.ndarray  # the hash table, with −1, or a tile's number under the top bits of its hash
    counts: np.ndarray  # how many tiles are in use, and how many of those have their gains
    per_length: float  # 1/spacing
    window_corner: np.ndarray  # walker × axis: the lowest node of its window
    window_places: np.ndarray  # walker × 2^axes: where the tiles of its window begin
    places: np.ndarray  # walker × 3^axes: the nodes around it
    offsets: np.ndarray  # walker × axis: how far it is from the middle one of those, from −½ to ½


@inlined
def _tile_at(tiles: Tiles, corner: tuple[int, int, int], axes: int) -> int:
    """Return the number of the tile with this lowest node. If there is none, take the next free one."""
    mixed, nearby, mask = U64(0), 0, len(tiles.table) - 1
    for axis in range(axes):
        # A block of four tiles along each axis has neighbouring slots, which spares misses of the cache.
        number = corner[axis] >> TILE_BITS[axes]
        mixed, nearby = (mixed + U64(number >> 2)) * _HASH_FACTOR, 4 * nearby + (number & 3)
        mixed ^= mixed >> U64(32)
    hashed = int(np.int64(mixed * _HASH_FACTOR >> U64(33))) ^ nearby
    slot, tag = hashed & mask, hashed & ~mask
    while tiles.table[U64(slot)] >= 0:
        entry = tiles.table[U64(slot)]
        if entry & ~mask == tag:
            tile, same = entry & mask, True
            for axis in range(axes):
                same &= tiles.corners[U64(tile), axis] == corner[axis]
            if same:
                return int(tile)
        slot = (slot + _PROBE_STRIDE) & mask
    tile = tiles.counts[_USED]
    tiles.table[U64(slot)] = tile | tag
    tiles.counts[_USED] += 1
    for axis in range(axes):
        tiles.corners[tile, axis] = corner[axis]
    return int(tile)


@inlined
def _centre_window(tiles: Tiles, row: int, first: tuple[int, int, int], axes: int) -> None:
    """Give a walker the window whose middle is nearest to the three nodes from `first` on."""
    bits = TILE_BITS[axes]
    for axis in range(axes):
        tiles.window_corner[row, axis] = (first[axis] + 1 - (1 << bits - 1)) >> bits << bits
    for which in range(1 << axes):
        corner = (0, 0, 0)
        for axis in range(axes):
            lowest = tiles.window_corner[row, axis] + ((which >> axis & 1) << bits)
            corner = put(corner, axis, lowest)  # type: ignore[assignment]
        tiles.window_places[row, which] = _tile_at(tiles, corner, axes) << bits * axes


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
        within &= bool(U64(first[axis] - tiles.window_corner[walker, axis]) < U64(2 * last))
    if not within:
        _centre_window(tiles, row, first, len(x))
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
                place = tile + (line << bits) + (u & last)
                tiles.places[walker, 9 * k + 3 * j + i] = place
                if i != 1 and len(x) > 1:  # It arrives while the other walkers move.
                    prefetch(tiles.values, place)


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
                place, gain = tiles.places[U64(row), 9 * k + 3 * j + i], 1.0
                if walled:
                    tile = U64(place >> TILE_BITS[len(x)] * len(x))
                    gain = tiles.gains[U64(place + tiles.to_gains[tile])]
                tiles.values[U64(place)] += share * along_x[i] * gain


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
        tiles.to_gains[tile] = -(tile << bits * axes)
        tiles.counts[_READY] += 1
    return True


@kernel
def _enter(tiles: Tiles, corners: np.ndarray) -> None:
    for tile in range(len(corners)):
        corner = (0, 0, 0)
        for axis in range(corners.shape[1]):
            corner = put(corner, axis, corners[tile, axis])  # type: ignore[assignment]
        _tile_at(tiles, corner, corners.shape[1])


@kernel
def locate_all(tiles: Tiles, positions: np.ndarray, zero_point: Point) -> None:
    """Locate each walker that has not been absorbed."""
    for row in range(len(positions)):
        if not np.isnan(positions[row, 0]):
            locate(tiles, row, row_of(positions, row, zero_point))


class Trail:
    """Owns the arrays of a trail, and does what kernels cannot: it allocates, and integrates.

    Parameters
    ----------
    domain, width, walkers
        The domain, the kernel's width w, and the size of a group.
    expected_bytes : int
        So much is set aside for the values, which then seldom have to move. It takes no memory
        until it is written.

    Attributes
    ----------
    tiles : Tiles
        The arrays. The methods may replace them.
    """

    def __init__(self, domain: Domain, width: float, walkers: int, expected_bytes: int) -> None:
        self._domain, self._spacing, axes = domain, SPACING_PER_WIDTH * width, domain.ndim
        self._side, self._nodes = 1 << TILE_BITS[axes], 1 << TILE_BITS[axes] * axes
        self._volumes = SplineVolumes(domain, self._spacing) if domain.has_walls else None
        self._values = np.zeros((expected_bytes // 8 // self._nodes, self._nodes))
        self._counts = np.zeros(2, np.int64)
        # All groups share the gains. The dictionary has the row of each tile at a wall, by its corner.
        self._gains, self._gain_rows = (
            np.ones((int(domain.has_walls), self._nodes)),
            dict[bytes, int](),
        )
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
        used, axes = self._counts[_USED], self._domain.ndim
        order = np.lexsort(self.tiles.corners[:used].T)
        order = order[np.any(self._values[:used], axis=1).take(order)]
        numbers = np.empty((len(order), axes + self._nodes))
        numbers[:, :axes] = self.tiles.corners[order]
        for first in range(0, len(order), _TILES_AT_ONCE):  # in parts, to spare a second copy
            part = slice(first, first + _TILES_AT_ONCE)
            numbers[part, axes:] = self._values[order[part]]
        return numbers.ravel()

    def load(self, saved: np.ndarray) -> None:
        """Replace the trail by one that was `saved`. The walkers must then be located anew."""
        axes = self._domain.ndim
        numbers = saved.reshape(-1, axes + self._nodes)
        self._values[: self._counts[_USED]], self._counts[:] = 0, 0
        self._rebuild(numbers[:, :axes].astype(np.int64))
        self._values[: len(numbers)] = numbers[:, axes:]
        self.tiles.window_corner[:] = _NO_WINDOW

    def fade(self, factor: float, least: float) -> None:
        """Multiply the trail by a factor, and forget values below `least`. Then as for `load`."""
        values = self._values[: self._counts[_USED]]
        values *= factor
        values[values < least] = 0
        self.load(self.saved())

    def make_room(self) -> None:
        """Enlarge the arrays if the next step could need more tiles than are free."""
        if not has_room(old := self.tiles):
            self._rebuild(old.corners[: self._counts[_USED]])
            self.tiles.to_gains[: len(old.to_gains)] = old.to_gains

    def _rebuild(self, corners: np.ndarray) -> None:
        """Make a table of these tiles, with room for up to as many again. The values stay."""
        needed, kept = len(corners) + self._of_walkers[1].size + 32, self._counts[_USED]
        if len(self._values) < needed:
            self._values, old = np.zeros((2 * needed, self._nodes)), self._values
            self._values[:kept] = old[:kept]
        room, self._counts[_USED] = min(2 * needed, len(self._values)), 0
        self.tiles = Tiles(
            self._values.ravel(),
            self._gains.ravel(),
            np.zeros(room * bool(self._volumes), np.int64),
            np.zeros((room, self._domain.ndim), np.int64),
            np.full(2 << room.bit_length(), -1, np.int32),
            self._counts,
            1 / self._spacing,
            *self._of_walkers,
        )
        _enter(self.tiles, corners)

    def find_gains(self) -> None:
        """Give their gains to the tiles that lack them."""
        (used, ready), domain = self._counts, self._domain
        if self._volumes is None or used == ready:
            return
        corners = self.tiles.corners[ready:used]
        rows = np.array([self._gain_rows.get(corner.tobytes(), 0) for corner in corners])
        if (unknown := np.flatnonzero(rows == 0)).size:
            depths = domain.depths((corners[unknown] + (self._side - 1) / 2) * self._spacing)
            reach = _tile_radius(domain.ndim) * self._spacing + domain.depth_error
            for tile in unknown[~(depths > reach)]:
                volumes = self._volumes.of_block(corners[tile], self._side)
                rows[tile] = self._keep_gains(corners[tile], volumes.T.ravel())
        self.tiles.to_gains[ready:used] = (rows - np.arange(ready, used)) * self._nodes
        self._counts[_READY] = used

    def _keep_gains(self, corner: np.ndarray, volumes: np.ndarray) -> int:
        """Store the gains of the tile whose splines have these volumes, and return their row."""
        row = self._gain_rows[corner.tobytes()] = len(self._gain_rows) + 1
        if row == len(self._gains):
            self._gains = np.vstack([self._gains, self._gains])
            self.tiles = self.tiles._replace(gains=self._gains.ravel())
        volumes[volumes > 1 - 1e-9] = 1.0  # to the bit, as if the kernel had found the tile clear
        self._gains[row] = 1 / np.where(volumes > _LEAST_VOLUME, volumes, np.inf)
        return row
