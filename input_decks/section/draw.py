"""Draws section.png, a made-up section that resembles a midbrain, and lists its labels.

It is traced from no real brain. A pixel stands for 20 µm. Run it as: python draw.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

WIDTH, HEIGHT = 380, 330
ONTOLOGY = """\
id,parent,acronym,name
1,,MB,midbrain
60,1,TEG,tegmentum
110,1,TEC,tectum
160,1,PAG,periaqueductal grey
200,1,RA,raphe nuclei
210,200,DR,dorsal raphe
250,200,MR,median raphe
"""


def draw() -> np.ndarray:
    """Rows × columns. Shapes are placed by their distance from the midline, so it is symmetric."""
    y, x = np.mgrid[:HEIGHT, :WIDTH] + 0.5
    x = np.abs(x - WIDTH / 2)

    def oval(across: float, down: float, wide: float, high: float, tilt: float = 0) -> np.ndarray:
        return ((x - across) / wide) ** 2 + ((y - down - tilt * (x - across)) / high) ** 2 < 1

    roof = oval(52, 72, 66, 60, 0.15)
    lobes = [oval(0, 170, 138, 100), oval(142, 150, 38, 50), oval(88, 238, 62, 44, -0.3)]
    tissue = np.logical_or.reduce([roof, *lobes, oval(0, 282, 44, 38)])
    tissue = ndimage.gaussian_filter(tissue.astype(float), 3) > 0.5  # rounds the folds
    tissue &= ~oval(0, 10, 5, 56)  # the fissure between the two halves of the roof
    tissue &= ~(oval(0, 112, 17, 12) | oval(0, 128, 4, 22))  # the aqueduct
    tissue &= ~oval(72, 204, 26, 8, -0.45)  # tracts that fibres do not enter
    labels = np.where(roof & (y < 84 + x / 3), 110, 60)
    labels[oval(0, 122, 42, 48)] = 160
    labels[oval(0, 162, 12, 10)] = 210
    labels[oval(0, 226, 7, 20)] = 250
    return (labels * tissue).astype(np.uint8)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    Image.fromarray(draw()).save(folder / "section.png", optimize=True)
    (folder / "ontology.csv").write_text(ONTOLOGY)
