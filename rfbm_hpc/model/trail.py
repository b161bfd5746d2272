"""The trail of one group of walkers, on a grid that exists only where they have been.

    value[c] += B_c(x) / V_c        when a walker at x lays its trail,
    C(x) ∝ Σ_c value[c]·B_c(x)      when one reads it.

B_c is the quadratic spline of node c. With a spacing of √2·w, laying and reading together smooth
by a kernel with the variance w² on each axis. V_c is the share of B_c that lies in the domain. So a
trail that is even over the domain gives all nodes one value, and has no slope even beside a wall.
Two points that are more than three spacings apart on any axis share no node.

The nodes are kept in cubic tiles. Each walker remembers a window of two tiles along each axis around
itself, and looks for other tiles only when it nears the window's edge. A cubic block of 64 tiles has a
directory of those that exist, and a hash table finds the block. A walker that keeps entering new tiles
thus reads mostly what it has just read, which is still in the processor's cache.

In a periodic domain, walkers read and lay the trail at their wrapped positions. One that is near a
periodic face also lays it at its image beyond the opposite face, so the trail goes on across the
faces. For the tiles, each image is one more walker.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.periodic import Periods, wrapped
from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.splines import REACH, SplineVolumes
from rfbm_hpc.geometry.vectors import row_of
from rfbm_hpc.jit import U64, Point, inlined, jitted, kernel, prefetch, put

SPACING_PER_WIDTH = math.sqrt(2)
TILE_BITS = (0, 7, 3, 2)  # By dimension, a tile has 2^this nodes along each axis.
_BLOCK_BITS = (0, 6, 3, 2)  # By dimension, a block has 2^this tiles along each axis.
_TILES_IN_A_BLOCK = 64
_HASH_FACTOR = U64(0x9E3779B97F4A7C15)
_FETCHED_AHEAD = 4  # tiles
_NO_WINDOW = 2**60  # a corner that is far from every walker, so that each needs a new window
_LEAST_VOLUME = 1e-12  # A node with less lies outside the domain, and takes no trail.
_TILES_AT_ONCE = 4096
_USED, _READY, _BLOCKS = range(3)  # the entries of `Tiles.counts`

Triple = tuple[float, float, float]


class Tiles(NamedTuple):
    """The arrays of a trail, as the kernels see them. A place is an index into `values`."""

    values: np.ndarray  # the nodes of one tile after another, with x running fastest
    # `gains` has a tile of ones, and then a tile for each one at a wall. Without walls it is empty.
    gains: np.ndarray  # 1/V_c
    to_gains: np.ndarray  # for each tile, what to add to its places to find their gains
    corners: np.ndarray  # tile × axis: the lowest node of each tile
    directories: np.ndarray  # block × 64: the number of each of its tiles, or −1
    blocks: np.ndarray  # block × axis: where each block lies, counted in blocks
    table: np.ndarray  # the hash table, with the number of a block or −1
    counts: np.ndarray  # the tiles in use, those that have their gains, and the blocks in use
    per_length: float  # 1/spacing
    window_corner: np.ndarray  # walker × axis: the lowest node of its window
    window_places: np.ndarray  # walker × 2^axes: where the tiles of its window begin
    places: np.ndarray  # walker × 3^axes: the nodes around it
    offsets: np.ndarray  # walker × axis: how far it is from the middle one of those, from −½ to ½


@inlined
def _slot_of(tiles: Tiles, where: tuple[int, int, int], axes: int) -> np.uint64:
    """Return the slot of the hash table that holds a block, or the empty one that is to hold it."""
    mixed, mask = U64(0), U64(len(tiles.table) - 1)
    for axis in range(axes):
        mixed = (mixed + U64(where[axis])) * _HASH_FACTOR
        mixed ^= mixed >> U64(32)
    slot = (mixed * _HASH_FACTOR >> U64(33)) & mask
    while tiles.table[slot] >= 0:
        same = True
        for axis in range(axes):
            same &= tiles.blocks[U64(tiles.table[slot]), axis] == where[axis]
        if same:
            break
        slot = (slot + U64(1)) & mask
    return slot


@inlined
def _block_at(tiles: Tiles, where: tuple[int, int, int], axes: int) -> np.uint64:
    """Return the number of the block that lies there. If there is none, take the next free one."""
    slot = _slot_of(tiles, where, axes)
    if tiles.table[slot] < 0:
        block = tiles.table[slot] = tiles.counts[_BLOCKS]
        tiles.counts[_BLOCKS] += 1
        for axis in range(axes):
            tiles.blocks[U64(block), axis] = where[axis]
        for entry in range(_TILES_IN_A_BLOCK):
            tiles.directories[U64(block), entry] = -1
    return U64(tiles.table[slot])


@inlined
def _new_tile(tiles: Tiles, corner: tuple[int, int, int], axes: int) -> int:
    """Take the next free tile, clear it, and return its number."""
    tile, nodes = int(tiles.counts[_USED]), 1 << TILE_BITS[axes] * axes
    tiles.counts[_USED] += 1
    for axis in range(axes):
        tiles.corners[U64(tile), axis] = corner[axis]
    for node in range(nodes):
        tiles.values[U64(tile * nodes + node)] = 0.0
    for line in range(nodes // 8):  # A prefetch beyond the end of an array does no harm.
        prefetch(tiles.values, (tile + _FETCHED_AHEAD) * nodes + 8 * line)
    return tile


@inlined
def _tile_at(tiles: Tiles, corner: tuple[int, int, int], axes: int) -> int:
    """Return the number of the tile with this lowest node, which is made if there is none."""
    where, entry, bits = (0, 0, 0), 0, _BLOCK_BITS[axes]
    for axis in range(axes):
        number = corner[axis] >> TILE_BITS[axes]
        where = put(where, axis, number >> bits)  # type: ignore[assignment]
        entry += (number & (1 << bits) - 1) << bits * axis
    block = _block_at(tiles, where, axes)
    if tiles.directories[block, U64(entry)] < 0:
        tiles.directories[block, U64(entry)] = _new_tile(tiles, corner, axes)
    return int(tiles.directories[block, U64(entry)])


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
                if i != 1 and len(x) > 1:  # The value arrives while the other walkers move.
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
    """Return whether there are enough free tiles and blocks for every walker to move its window."""
    free = min(len(tiles.corners) - tiles.counts[_USED], len(tiles.blocks) - tiles.counts[_BLOCKS])
    return bool(free >= tiles.window_places.size)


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


@inlined
def _three_axes(numbers: np.ndarray) -> tuple[int, int, int]:
    """Return one to three numbers as a tuple of three, padded with zeros."""
    axes = len(numbers)
    return numbers[0], numbers[1] if axes > 1 else 0, numbers[2] if axes > 2 else 0


@kernel
def _enter_tiles(tiles: Tiles, corners: np.ndarray) -> None:
    """Create a tile at each of these corners, in this order. A corner is a lowest node."""
    for tile in range(len(corners)):
        _tile_at(tiles, _three_axes(corners[tile]), corners.shape[1])


@kernel
def _enter_blocks(tiles: Tiles) -> None:
    """Enter every block in use into an empty hash table."""
    for block in range(tiles.counts[_BLOCKS]):
        slot = _slot_of(tiles, _three_axes(tiles.blocks[block]), tiles.blocks.shape[1])
        tiles.table[slot] = block


@kernel
def locate_all(tiles: Tiles, positions: np.ndarray, zero_point: Point) -> None:
    """Locate each walker that has not been absorbed."""
    for row in range(len(positions)):
        if not np.isnan(positions[row, 0]):
            locate(tiles, row, row_of(positions, row, zero_point))


def _enlarged(rows: np.ndarray, room: int) -> np.ndarray:
    """Return an array with room for so many rows, which begins with these."""
    larger = np.zeros((room, *rows.shape[1:]), rows.dtype)
    larger[: len(rows)] = rows
    return larger


def spare_bytes(domain: Domain, walkers: int) -> int:
    """Return the bytes of the free tiles and blocks that a `Trail` keeps for so many walkers.

    In one step each walker, and each of its periodic images, may need a whole new window.
    `Trail.make_room` allocates twice that.
    """
    axes = domain.ndim
    tile = 8 * (2 ** (TILE_BITS[axes] * axes) + 1 + axes)
    block = 4 * (_TILES_IN_A_BLOCK + 4) + 8 * axes  # with up to four slots of the hash table
    return 2 * (walkers << len(domain.periodic_axes)) * 2**axes * (tile + block)


class Trail:
    """Owns the arrays of a trail, and does what kernels cannot: it enlarges them, and finds the V_c.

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
        self._counts = np.zeros(3, np.int64)
        # All groups share the gains. The dictionary has the row of each tile at a wall, by its corner.
        self._gains = np.ones((int(domain.has_walls), self._nodes))
        self._gain_rows: dict[bytes, int] = {}
        room = expected_bytes // 8 // self._nodes
        self.tiles = Tiles(
            values=np.zeros(room * self._nodes),
            gains=self._gains.ravel(),
            to_gains=np.zeros(room, np.int64),
            corners=np.zeros((room, axes), np.int64),
            directories=np.zeros((0, _TILES_IN_A_BLOCK), np.int32),
            blocks=np.zeros((0, axes), np.int64),
            table=np.zeros(0, np.int32),
            counts=self._counts,
            per_length=1 / self._spacing,
            window_corner=np.zeros((walkers, axes), np.int64),
            window_places=np.zeros((walkers, 2**axes), np.int64),
            places=np.zeros((walkers, 3**axes), np.int64),
            offsets=np.zeros((walkers, axes)),
        )
        self.load(np.zeros(0))
        _enter_tiles(self.tiles, np.zeros((0, axes), np.int64))  # This loads its kernel.

    @property
    def _values(self) -> np.ndarray:
        return self.tiles.values.reshape(-1, self._nodes)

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
        self._counts[:], self.tiles.table[:] = 0, -1
        for first in range(0, len(numbers), _TILES_AT_ONCE):
            part = numbers[first : first + _TILES_AT_ONCE]
            self.make_room(len(part))
            _enter_tiles(self.tiles, part[:, :axes].astype(np.int64))
            self._values[first : first + len(part)] = part[:, axes:]
        self.make_room()
        self.tiles.window_corner[:] = _NO_WINDOW

    def fade(self, factor: float, least: float) -> None:
        """Multiply the trail by a factor, and forget values below `least`.

        The walkers must then be located anew.
        """
        values = self._values[: self._counts[_USED]]
        values *= factor
        values[values < least] = 0
        self.load(self.saved())

    def make_room(self, wanted: int = 0) -> None:
        """Enlarge the arrays, unless so many tiles or those that the next step could need are free."""
        old, (used, _, blocks) = self.tiles, self._counts.tolist()
        wanted = max(wanted, old.window_places.size)
        if used + wanted > len(old.corners):
            room = 2 * (used + wanted)
            self.tiles = self.tiles._replace(
                values=_enlarged(old.values[: used * self._nodes], room * self._nodes),
                to_gains=_enlarged(old.to_gains[:used], room),
                corners=_enlarged(old.corners[:used], room),
            )
        if blocks + wanted > len(old.blocks):
            room = 2 * (blocks + wanted)
            self.tiles = self.tiles._replace(
                directories=_enlarged(old.directories[:blocks], room),
                blocks=_enlarged(old.blocks[:blocks], room),
                table=np.full(2 << room.bit_length(), -1, np.int32),
            )
            _enter_blocks(self.tiles)

    def find_gains(self) -> None:
        """Give their gains to the tiles that lack them."""
        (used, ready, _), domain = self._counts, self._domain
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


class WalkerImages(NamedTuple):
    """Where the walkers of a group lay their trail.

    Each periodic axis doubles the rows of `points`, and the new ones hold the images along that axis
    of all rows before. A row is NaN if that image is too far from the cell to be felt.
    """

    periods: Periods
    points: np.ndarray  # row × axis; the first rows are the wrapped positions


def walker_images(domain: Domain, walkers: int) -> WalkerImages | None:
    """Return room for the images of so many walkers, or None if the domain is not periodic."""
    if not (periods := domain.periods):
        return None
    return WalkerImages(periods, np.zeros((walkers << len(domain.periodic_axes), domain.ndim)))


@jitted
def _add_images(points: np.ndarray, rows: int, axis: int, period: float, per_length: float) -> None:
    """Write the images along an axis of the first so many rows of `points` after those rows."""
    for row in range(rows):
        along = points[row, axis]
        near = (period / 2 - abs(along)) * per_length < 2 * REACH
        for other in range(points.shape[1]):
            points[rows + row, other] = points[row, other] if near else np.nan
        if near:
            points[rows + row, axis] = along - math.copysign(period, along)


@jitted
def locate_images(
    tiles: Tiles, images: WalkerImages, positions: np.ndarray, zero_point: Point
) -> None:
    """Set `images.points` for walkers at these unwrapped positions, and locate each in the trail."""
    points = images.points
    for row in range(len(positions)):
        x = wrapped(images.periods, row_of(positions, row, zero_point))
        for axis in range(len(x)):
            points[row, axis] = x[axis]
    rows = len(positions)
    for axis in range(len(zero_point)):
        if images.periods.lengths[axis]:
            _add_images(points, rows, axis, images.periods.lengths[axis], tiles.per_length)
            rows = 2 * rows
    for row in range(len(points)):
        if not np.isnan(points[row, 0]):
            locate(tiles, row, row_of(points, row, zero_point))


@kernel
def locate_all_images(
    tiles: Tiles, images: WalkerImages, positions: np.ndarray, zero_point: Point
) -> None:
    """The same as `locate_images`, for callers in Python."""
    locate_images(tiles, images, positions, zero_point)
