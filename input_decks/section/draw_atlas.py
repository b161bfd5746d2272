"""Draws atlas.nrrd, a made-up midbrain of 40 µm voxels, and micrograph.png, a made-up stain of it.

Neither is traced from a real brain. Run it as: python draw_atlas.py [FOLDER]
"""

import runpy
import sys
from pathlib import Path

import nrrd
import numpy as np
from PIL import Image
from scipy import ndimage

# As in many atlases, the file's axes are not those of its space: they run to posterior, inferior
# and right. The midline is at x = 0.
HEADER = {
    "space": "left-posterior-superior",
    "space directions": [[0, 40, 0], [0, 0, -40], [-40, 0, 0]],
    "space origin": [3780, 4000, -20],
    "space units": ["um"] * 3,
}
STAINED = 5  # the section at y = 4200 µm


def atlas() -> np.ndarray:
    """The section of draw.py, tapering towards both ends."""
    section = runpy.run_path(str(Path(__file__).with_name("draw.py")))["draw"]()[::2, ::2]
    middle, volume = np.array(section.shape) / 2, np.zeros((11, *section.shape), np.uint8)
    for index in range(1, 10):
        scale = 1 + 0.01 * (index - STAINED) ** 2
        volume[index] = ndimage.affine_transform(
            section, [scale] * 2, middle * (1 - scale), order=0
        )
    return volume


def micrograph() -> np.ndarray:
    """Dark near the walls and in the raphe, with blotches; rows × columns, as figures show it."""
    labels = atlas()[STAINED, :, ::-1]
    depth = ndimage.distance_transform_edt(labels > 0)
    blotches = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=labels.shape), 2)
    stain = 2 * np.maximum(depth, 1) ** -0.7 * np.exp(blotches) + 0.4 * (labels > 200)
    return np.where(labels > 0, 30 + 210 * np.exp(-stain), 245).round().astype(np.uint8)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    nrrd.write(str(folder / "atlas.nrrd"), atlas(), HEADER)
    Image.fromarray(micrograph()).save(folder / "micrograph.png", optimize=True)
