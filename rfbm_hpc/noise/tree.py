"""The tree generator, which makes any sum of 2^level steps and refines it only on request.

Node i of level l is the sum of the steps from i·2^l + 1 to (i + 1)·2^l, in units of σ. It is
a pure function of the seed and the particle, and is split as `splitting` describes. The nodes
of a level are whole multiples of a power of two, about a millionth of their size, so that two
children add up to their parent exactly, even in single precision.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import U64, bound, inlined, jitted, kernel, traced
from rfbm_hpc.jit.lanes import Memory, Scalar
from rfbm_hpc.noise.circulant import Circulant
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.noise.philox import TREE, stream_number
from rfbm_hpc.noise.splitting import HALO, TAPS_AT_ONCE, TOP, design
from rfbm_hpc.noise.white import new_scratch, normal_lanes, normals

# Nodes are made a chunk at a time, from half as many parents. Each level keeps a ring of four chunks.
# Its row repeats the first chunk after the last, so that the neighbours of a node always lie beside it.
_BITS, CHUNK, _PARENTS, _RING, _ROW = 6, 64, 32, 256, 320
# Where the parts of `NoiseTree.numbers` begin. It starts with scratch for the guess, and then has
# scratch for the white noise, the filters h and g, and three scales for each level: the size of a
# parent, and the reciprocal and the value of the multiple that its children are rounded to.
_WHITE, _FRESH, _GUESS, _SCALES = 32, 80, 96, 128
# Where the parts of `NoiseTree.held` begin. It starts with the numbers of the four chunks that each
# level holds, and then has scratch for the first and last chunk that it needs, and the particle.
_WANTED, _PARTICLE = 4 * (TOP + 1), 6 * (TOP + 1)
_NONE = -(2**62)  # the number of no chunk


class NoiseTree(NamedTuple):
    """The nodes of one particle that are held at present, as kernels see them."""

    sums: np.ndarray  # the nodes: (levels, axes, _ROW), flattened
    held: np.ndarray  # which chunks those are
    numbers: np.ndarray  # filters, scales and scratch
    axes: int
    reach: int  # the number of neighbours on each side that a guess uses
    seed: int


@traced
def _draw(numbers: Memory, first: Scalar, particle: Scalar, stream: Scalar, seed: Scalar) -> None:
    """Draw the white noise w for the parents of one chunk, and for HALO more on each side."""
    # It draws in two parts, since a vector whose width is no power of two is compiled lane by lane.
    for at, count in ((0, _PARENTS), (_PARENTS, 2 * HALO)):
        white = normal_lanes(first + at // 4, count // 4, particle, stream, seed)
        numbers.store(_WHITE + at, white)


@traced
def _clear_guess(numbers: Memory) -> None:
    numbers.store(0, numbers.load(0, _PARENTS).view(np.uint32) & 0)


@traced
def _add_guess(numbers: Memory, tap: Scalar, sums: Memory, before: Scalar, after: Scalar) -> None:
    """guess_i += Σ_k g_k·(X_(i+k) − X_(i−k)), for TAPS_AT_ONCE values of k."""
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
    """left = X/2 + guess + size·Σ_k h_k·w_(i+k), rounded; right = X − left. Store them in turn."""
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
def _make_chunk(
    tree: NoiseTree,
    level: int,
    parents: np.ndarray,
    at: int,
    white: np.ndarray,
    white_at: int,
    out: np.ndarray,
    to: int,
) -> None:
    """Split the parents from parents[at] on, and write a chunk of children from out[to] on.

    white[white_at] is the white noise HALO places before the first parent.
    """
    _clear_guess(tree.numbers)
    for k in range(0, tree.reach, TAPS_AT_ONCE):
        _add_guess(tree.numbers, _GUESS + k, parents, at - k - 1, at + k + 1)
    _write_children(tree.numbers, _SCALES + 3 * level, parents, at, white, white_at, out, to)


@inlined
def _split(tree: NoiseTree, level: int, chunk: int) -> None:
    """Make one chunk of a level, for all axes. Its parents and their neighbours must be held."""
    numbers, sums, slot = tree.numbers, tree.sums, chunk & 3
    for axis in range(tree.axes):
        row = (level * tree.axes + axis) * _ROW
        at = row + tree.axes * _ROW + ((chunk - 1) * _PARENTS & _RING - 1) + _PARENTS
        first, to = (chunk * _PARENTS - HALO) >> 2, row + slot * CHUNK
        _draw(numbers, first, tree.held[_PARTICLE], stream_number(TREE, axis, level), tree.seed)
        _make_chunk(tree, level, sums, at, numbers, _WHITE, sums, to)
        if slot == 0:
            _copy_chunk(sums, to, sums, to + _RING)
    tree.held[U64(4 * level + slot)] = chunk


@inlined
def _holds(tree: NoiseTree, level: int, chunk: int) -> bool:
    return bool(tree.held[U64(4 * level + (chunk & 3))] == chunk)


@jitted
def _hold(tree: NoiseTree, level: int, chunk: int) -> None:
    """Make a chunk, and first whatever it needs of the levels above. The top is always held."""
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
    """Make a node if it is not held, and return its place in `tree.sums`.

    The rest of its chunk follows it there. `node` reads them from `tree.sums[place:]`.
    """
    if not _holds(tree, level, index >> _BITS):
        _hold(tree, level, index >> _BITS)
    return U64(level * tree.axes * _ROW + (index & _RING - 1))


@inlined
def node(nodes: np.ndarray, n: int, axis: int) -> float:
    """Return one axis of the n-th node after the one that `find_node` found."""
    return np.float64(nodes[U64(n + axis * _ROW)])


@kernel
def fill_level(tree: NoiseTree, out: np.ndarray, level: int, first: int) -> None:
    """Fill out[axis] with the nodes of a level from `first` on.

    Both `first` and the number of nodes must be multiples of CHUNK.
    """
    for done in range(0, out.shape[1], CHUNK):
        nodes = tree.sums[find_node(tree, level, first + done) :]
        for axis in range(tree.axes):
            _copy_chunk(nodes, axis * _ROW, out[axis], done)


class Tree:
    """Owns the arrays of a NoiseTree, `compiled`, which serves one particle at a time."""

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

    def start_particle(self, particle: int) -> None:
        """Forget the nodes of any other particle, and make the top level of this one."""
        held, (group, row) = self.compiled.held, divmod(particle, self._top.group)
        if particle == held[_PARTICLE]:
            return
        if group != self._roots_of:
            for axis in range(self.compiled.axes):
                self._top.fill(self._roots, group, axis, 0)
            self._roots[:] = np.rint(self._roots * self._top_size) * self._top_quantum
            self._roots_of = group
        held[:], held[4 * TOP : _WANTED], held[_PARTICLE] = _NONE, (0, 1, _NONE, -1), particle
        # The top level has the chunks −1, 0 and 1. Its row ends with −1 and the repeat of 0.
        self._sums[TOP, :, -2 * CHUNK :] = self._roots[row, :, : 2 * CHUNK]
        self._sums[TOP, :, : 2 * CHUNK] = self._roots[row, :, CHUNK:]


# The rest of this file serves the fixed walk, which needs every node of the lowest level.
_WHOLE_LEVELS = 6  # the lowest levels, which are made in long runs and not chunk by chunk
_DRAWN_AT_ONCE = 2048  # normal numbers; the last CHUNK of them only feed the ends of the filter


@kernel
def _refine(
    tree: NoiseTree,
    coarse: np.ndarray,
    levels: np.ndarray,
    white: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
    particle: int,
    axis: int,
    first: int,
) -> None:
    """Fill `out` with the steps from `first` on, by splitting the coarse nodes of one axis.

    It makes a whole level at a time, so that no chunk waits for another. Each level but the
    last has a spare chunk at both ends, which holds the neighbours that the guess needs.
    """
    parents = coarse[axis]
    for level in range(_WHOLE_LEVELS - 1, -1, -1):
        spare, children = CHUNK * (level > 0), levels[level & 1] if level else out
        start, count = ((first >> level) - spare) >> 1, (out.size >> level + 1) + spare
        for done in range(0, count, _DRAWN_AT_ONCE - CHUNK):
            now, counter = min(_DRAWN_AT_ONCE - CHUNK, count - done), (start + done - HALO) >> 2
            stream = stream_number(TREE, axis, level)
            normals(white[: now + CHUNK], counter, tree.seed, particle, stream, scratch)
            for n in range(0, now, CHUNK // 2):
                at = CHUNK - spare // 2 + done + n
                _make_chunk(tree, level, parents, at, white, n, children, 2 * (done + n))
        parents = children


class TreeSteps:
    """The generator that makes every node of the lowest level, a window at a time."""

    group, length = 1, 2**15

    def __init__(self, alpha: float, seed: int, axes: int) -> None:
        self._tree = Tree(alpha, seed, axes)
        coarse = aligned((axes, (self.length >> _WHOLE_LEVELS) + 2 * CHUNK), np.float32)
        levels = aligned((2, self.length // 2 + 2 * CHUNK), np.float32)
        tree, white = self._tree.compiled, aligned((_DRAWN_AT_ONCE,), np.float32)
        self._fill_coarse = bound(fill_level, tree, coarse, _WHOLE_LEVELS, later=(0,))
        self._refine = bound(
            _refine, tree, coarse, levels, white, new_scratch(), later=(white, 0, 0, 0)
        )

    def fill(self, out: np.ndarray, group: int, axis: int, window: int) -> None:
        """Fill out[0, axis] with one window of the noise of the particle `group`.

        Axis 0 must come first, since the coarse nodes of all axes are made with it.
        """
        if axis == 0:
            self._tree.start_particle(group)
            self._fill_coarse((window * self.length >> _WHOLE_LEVELS) - CHUNK)
        self._refine(out[0, axis], group, axis, window * self.length)
