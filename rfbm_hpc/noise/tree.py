"""The tree generator: any sum of 2^level steps, refined only where it is asked for.

Node i of level l is the sum of steps i·2^l + 1 to (i + 1)·2^l, in units of σ. It is a pure function
of the seed and the particle. Each level's nodes are whole multiples of a power of two, a millionth
of their size, so that two children add up to their parent exactly, even in single precision.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import inlined, jitted, kernel, traced
from rfbm_hpc.jit.lanes import Memory, Scalar
from rfbm_hpc.noise.circulant import Circulant
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.noise.philox import TREE, U64, stream_number
from rfbm_hpc.noise.splitting import HALO, TAPS_AT_ONCE, TOP, design
from rfbm_hpc.noise.white import normal_lanes

# Nodes are made in chunks, and a level keeps a ring of four. The first is repeated after the last,
# so that a node's neighbours always lie beside it.
_BITS, CHUNK, _PARENTS, _RING, _ROW = 6, 64, 32, 256, 320
# In the scratch: the guess and the white noise. Then the filters, and three numbers for each level.
_WHITE, _FRESH, _GUESS, _SCALES = 32, 80, 96, 128
_NONE = -(2**62)


class NoiseTree(NamedTuple):
    sums: np.ndarray  # level × axis × ring, flat
    held: np.ndarray  # four chunks for each level; then two wanted of each; then the particle
    numbers: np.ndarray
    axes: int
    reach: int
    seed: int


_WANTED, _PARTICLE = 4 * (TOP + 1), 6 * (TOP + 1)


@traced
def _draw(numbers: Memory, first: Scalar, particle: Scalar, stream: Scalar, seed: Scalar) -> None:
    # In two parts, since a vector whose width is no power of two is compiled lane by lane.
    for at, count in ((0, _PARENTS), (_PARENTS, 2 * HALO)):
        white = normal_lanes(first + at // 4, count // 4, particle, stream, seed)
        numbers.store(_WHITE + at, white)


@traced
def _clear_guess(numbers: Memory) -> None:
    numbers.store(0, numbers.load(0, _PARENTS).view(np.uint32) & 0)


@traced
def _add_guess(numbers: Memory, tap: Scalar, sums: Memory, before: Scalar, after: Scalar) -> None:
    total = numbers.load(0, _PARENTS)
    for k in range(TAPS_AT_ONCE):
        rise = sums.load(after + k, _PARENTS) - sums.load(before + -k, _PARENTS)
        total = rise.fma(numbers.spread(tap + k, _PARENTS), total)
    numbers.store(0, total)


@traced
def _write_children(
    numbers: Memory,
    scales: Scalar,
    sums: Memory,
    at: Scalar,
    white: Memory,
    white_at: Scalar,
    out: Memory,
    to: Scalar,
) -> None:
    size, per_quantum, quantum = (numbers.spread(scales + k, _PARENTS) for k in range(3))
    middle = white_at + HALO
    fresh = white.load(middle, _PARENTS) * numbers.spread(_FRESH, _PARENTS)
    for k in range(1, HALO + 1):
        pair = white.load(middle + k, _PARENTS) + white.load(middle + -k, _PARENTS)
        fresh = pair.fma(numbers.spread(_FRESH + k, _PARENTS), fresh)
    parents = sums.load(at, _PARENTS)
    left = parents.fma(0.5, fresh.fma(size, numbers.load(0, _PARENTS)))
    left = (left * per_quantum).rint() * quantum
    in_turn = (lane + side for lane in range(_PARENTS) for side in (0, _PARENTS))
    out.store(to, left.pick(parents - left, in_turn))


@traced
def _copy_chunk(source: Memory, at: Scalar, target: Memory, to: Scalar) -> None:
    target.store(to, source.load(at, CHUNK))


@inlined
def make_chunk(
    tree: NoiseTree,
    level: int,
    parents: np.ndarray,
    at: int,
    white: np.ndarray,
    white_at: int,
    out: np.ndarray,
    to: int,
) -> None:
    """The white noise begins HALO before that of the first parent."""
    _clear_guess(tree.numbers)
    for k in range(0, tree.reach, TAPS_AT_ONCE):
        _add_guess(tree.numbers, _GUESS + k, parents, at - k - 1, at + k + 1)
    _write_children(tree.numbers, _SCALES + 3 * level, parents, at, white, white_at, out, to)


@inlined
def _split(tree: NoiseTree, level: int, chunk: int) -> None:
    """Make a chunk from its parents, which must be held."""
    numbers, sums, slot = tree.numbers, tree.sums, chunk & 3
    for axis in range(tree.axes):
        row = (level * tree.axes + axis) * _ROW
        at = row + tree.axes * _ROW + ((chunk - 1) * _PARENTS & _RING - 1) + _PARENTS
        first, to = (chunk * _PARENTS - HALO) >> 2, row + slot * CHUNK
        _draw(numbers, first, tree.held[_PARTICLE], stream_number(TREE, axis, level), tree.seed)
        make_chunk(tree, level, sums, at, numbers, _WHITE, sums, to)
        if slot == 0:
            _copy_chunk(sums, to, sums, to + _RING)
    tree.held[U64(4 * level + slot)] = chunk


@inlined
def _holds(tree: NoiseTree, level: int, chunk: int) -> bool:
    return bool(tree.held[U64(4 * level + (chunk & 3))] == chunk)


@jitted
def _hold(tree: NoiseTree, level: int, chunk: int) -> None:
    """Make a chunk, and whatever it needs above it. The top level is always there."""
    wanted, low, high, up = tree.held[_WANTED:], chunk, chunk, level
    while low <= high:
        wanted[U64(2 * up)], wanted[U64(2 * up + 1)] = low, high
        low, high, up = (low - 1) >> 1, (high + 1) >> 1, up + 1
        while low <= high and _holds(tree, up, low):
            low += 1
        while low <= high and _holds(tree, up, high):
            high -= 1
    for down in range(up - 1, level - 1, -1):
        for missing in range(wanted[U64(2 * down)], wanted[U64(2 * down + 1)] + 1):
            _split(tree, down, missing)


@inlined
def find_node(tree: NoiseTree, level: int, index: int) -> np.uint64:
    """From here on, `tree.sums` has this node and the rest of its chunk for `node` to read."""
    if not _holds(tree, level, index >> _BITS):
        _hold(tree, level, index >> _BITS)
    return U64(level * tree.axes * _ROW + (index & _RING - 1))


@inlined
def node(nodes: np.ndarray, n: int, axis: int) -> float:
    return np.float64(nodes[U64(n + axis * _ROW)])


@kernel
def fill_level(tree: NoiseTree, out: np.ndarray, level: int, first: int) -> None:
    """Fill out[axis] with nodes. Both `first` and their number are multiples of 64."""
    for done in range(0, out.shape[1], CHUNK):
        nodes = tree.sums[find_node(tree, level, first + done) :]
        for axis in range(tree.axes):
            _copy_chunk(nodes, axis * _ROW, out[axis], done)


class Tree:
    """One particle's tree at a time."""

    def __init__(self, alpha: float, seed: int, axes: int) -> None:
        split, numbers = design(alpha), aligned((_SCALES + 3 * TOP,), np.float32)
        numbers[_FRESH : _FRESH + HALO + 1] = split.fresh
        numbers[_GUESS : _GUESS + len(split.guess)] = split.guess
        sizes = [2.0 ** (level * alpha / 2) for level in range(TOP + 1)]
        quanta = 2.0 ** (np.array([math.ceil(level * alpha / 2) for level in range(TOP + 1)]) - 20)
        numbers[_SCALES:] = np.column_stack([sizes[1:], 1 / quanta[:-1], quanta[:-1]]).ravel()
        self._top_size, self._top_quantum = sizes[-1] / quanta[-1], quanta[-1]
        self._sums = aligned((TOP + 1, axes, _ROW), np.float32)
        held = np.full(_PARTICLE + 1, _NONE)
        self.compiled = NoiseTree(self._sums.ravel(), held, numbers, axes, len(split.guess), seed)
        self._top = Circulant(Correlation(alpha), seed, 3 * CHUNK)
        self._roots = aligned((self._top.group, axes, 3 * CHUNK), np.float32)
        self._roots_of = -1

    def grow_for(self, particle: int) -> None:
        held, (group, row) = self.compiled.held, divmod(particle, self._top.group)
        if particle == held[_PARTICLE]:
            return
        if group != self._roots_of:
            for axis in range(self.compiled.axes):
                self._top.fill(self._roots, group, axis, 0)
            self._roots[:] = np.rint(self._roots * self._top_size) * self._top_quantum
            self._roots_of = group
        held[:], held[4 * TOP : _WANTED], held[_PARTICLE] = _NONE, (0, 1, _NONE, -1), particle
        self._sums[TOP, :, -2 * CHUNK :] = self._roots[row, :, : 2 * CHUNK]  # −1, and 0 again
        self._sums[TOP, :, : 2 * CHUNK] = self._roots[row, :, CHUNK:]
