"""Draws atlas.nrrd, a made-up midbrain of 40 µm voxels, and micrograph.png, a made-up stain of it.

Neither is traced from a real brain. Run it as: python draw_atlas.py [FOLDER]
"""

import runpy
import sys
import tempfile
from pathlib import Path

import nrrd
import numpy as np
from PIL import Image
from scipy import ndimage

import rfbm_hpc
from rfbm_hpc.store.result import Result

# As in many atlases, the file's axes are not those of its space: they run to posterior, inferior
# and right. The midline is at x = 0.
HEADER = {
    "space": "left-posterior-superior",
    "space directions": [[0, 40, 0], [0, 0, -40], [-40, 0, 0]],
    "space origin": [3780, 4000, -20],
    "space units": ["um"] * 3,
}
STAINED = 5  # the section at y = 4200 µm
ALPHA = 1.5  # of the stained fibres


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
    """Fibres of `ALPHA`, with blur, uneven light and noise; rows × columns, as figures show it."""
    changes = {"noise.alpha": ALPHA, "run.seed": 2020, "run.particles": 1920}
    with tempfile.TemporaryDirectory() as folder:
        deck, output = Path(__file__).parents[1] / "atlas.toml", Path(folder, "fibres.h5")
        rfbm_hpc.run(deck, output=output, overrides=changes, quiet=True)
        density = Result(output)["grid"].density.values.T[::-1]
    tissue = np.isfinite(density)
    passed = np.where(tissue, 30 + 190 * np.exp(-0.4 * density / density[tissue].mean()), 235)
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in tissue.shape), indexing="ij")
    light = 0.95 + 0.08 * x - 0.06 * (x**2 + y**2)
    noise = np.random.default_rng(1).normal(0, 4, tissue.shape)
    return (
        (light * ndimage.gaussian_filter(passed, 0.8) + noise).clip(0, 255).round().astype(np.uint8)
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    nrrd.write(str(folder / "atlas.nrrd"), atlas(), HEADER)
    Image.fromarray(micrograph()).save(folder / "micrograph.png", optimize=True)
