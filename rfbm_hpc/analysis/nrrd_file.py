"""Writes an NRRD file. pynrrd's own writer takes several times as long for a whole atlas."""

from pathlib import Path
from typing import Any

import numpy as np

from rfbm_hpc.store.packing import gzipped

_PLANES_AT_ONCE = 16  # so many floats fill one line of the processor's cache


def save_nrrd(path: Path, voxels: np.ndarray, header: dict[str, Any]) -> None:
    """Write voxels as compressed 32-bit floats.

    Parameters
    ----------
    path : Path
        The file.
    voxels : ndarray
        The values, with the file's fastest axis first.
    header : dict
        The fields that place the voxels in space, with values as pynrrd takes them.
    """
    import nrrd

    formats = {
        "space directions": nrrd.format_optional_matrix,
        "space origin": nrrd.format_optional_vector,
        "space units": lambda units: " ".join(f'"{unit}"' for unit in units),
        "kinds": " ".join,
    }
    fields = {
        "type": "float",
        "dimension": voxels.ndim,
        "sizes": " ".join(map(str, voxels.shape)),
        **{name: formats.get(name, str)(value) for name, value in header.items()},
        "endian": "little",
        "encoding": "gzip",
    }
    lines = ["NRRD0005", *(f"{name}: {value}" for name, value in fields.items())]
    with path.open("wb") as file:
        file.write("\n".join([*lines, "\n"]).encode())
        file.write(gzipped(_first_axis_fastest(voxels)))


def _first_axis_fastest(voxels: np.ndarray) -> np.ndarray:
    """Return `voxels.T` in C order. Transposing it in one go would miss the cache at each voxel."""
    ordered = np.empty(voxels.shape[::-1], "<f4")
    for first in range(0, len(ordered), _PLANES_AT_ONCE):
        planes = slice(first, first + _PLANES_AT_ONCE)
        ordered[planes] = voxels[..., planes].copy(order="K").T
    return ordered
