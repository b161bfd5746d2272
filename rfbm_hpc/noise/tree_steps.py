"""The tree as a generator for fixed steps: every node of its lowest level."""

import numpy as np

from rfbm_hpc.jit import bound, kernel
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.noise.philox import TREE, stream_number
from rfbm_hpc.noise.splitting import HALO
from rfbm_hpc.noise.tree import CHUNK, NoiseTree, Tree, fill_level, make_chunk
from rfbm_hpc.noise.white import new_scratch, normals

_WHOLE_LEVELS = 6
_WHITE = 2048  # normals drawn at a time; the last chunk's worth is only for the filter's halo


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
    """The steps from `first` on, a whole level at a time, so that no chunk waits for another.

    Each level but the last has a chunk to spare at both ends.
    """
    parents = coarse[axis]
    for level in range(_WHOLE_LEVELS - 1, -1, -1):
        spare, children = CHUNK * (level > 0), levels[level & 1] if level else out
        start, count = ((first >> level) - spare) >> 1, (out.size >> level + 1) + spare
        for done in range(0, count, _WHITE - CHUNK):
            now, counter = min(_WHITE - CHUNK, count - done), (start + done - HALO) >> 2
            stream = stream_number(TREE, axis, level)
            normals(white[: now + CHUNK], counter, tree.seed, particle, stream, scratch)
            for n in range(0, now, CHUNK // 2):
                at = CHUNK - spare // 2 + done + n
                make_chunk(tree, level, parents, at, white, n, children, 2 * (done + n))
        parents = children


class TreeSteps:
    group, length = 1, 2**15

    def __init__(self, alpha: float, seed: int, axes: int) -> None:
        self._tree = Tree(alpha, seed, axes)
        coarse = aligned((axes, (self.length >> _WHOLE_LEVELS) + 2 * CHUNK), np.float32)
        levels = aligned((2, self.length // 2 + 2 * CHUNK), np.float32)
        tree, white = self._tree.compiled, aligned((_WHITE,), np.float32)
        self._fill_coarse = bound(fill_level, tree, coarse, _WHOLE_LEVELS, later=(0,))
        self._refine = bound(
            _refine, tree, coarse, levels, white, new_scratch(), later=(white, 0, 0, 0)
        )

    def fill(self, out: np.ndarray, group: int, axis: int, window: int) -> None:
        """The coarse nodes of all axes are made together, with the first."""
        if axis == 0:
            self._tree.grow_for(group)
            self._fill_coarse((window * self.length >> _WHOLE_LEVELS) - CHUNK)
        self._refine(out[0, axis], group, axis, window * self.length)
