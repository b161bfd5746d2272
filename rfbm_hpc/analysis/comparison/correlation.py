"""Plain correlations between a density and data, overall and within each region.

They describe a match, but cannot rank cases: a stain saturates, and a blurred edge alone correlates
with any density that gathers at walls.
"""

from typing import Any

import numpy as np
from scipy.stats import rankdata

from rfbm_hpc.analysis.fitting.power_law import jackknife_error
from rfbm_hpc.analysis.images import ImageGrid
from rfbm_hpc.analysis.sections import Section
from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures.regions import RegionMap, Regions
from rfbm_hpc.readers.labels import distinct


def pearson(first: np.ndarray, second: np.ndarray, block: np.ndarray) -> tuple[float, float]:
    """Return Pearson's r, and its error from leaving out each block. Each array has a value for each cell."""

    def sums(values: np.ndarray) -> np.ndarray:  # over all blocks, and then without each
        each = np.bincount(block, values)
        return np.asarray(each.sum() - np.append(0, each))

    x, y = first - first.mean(), second - second.mean()
    n, sum_x, sum_y = sums(np.ones(len(x))), sums(x), sums(y)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.sqrt((sums(x * x) - sum_x**2 / n) * (sums(y * y) - sum_y**2 / n))
        found = ((sums(x * y) - sum_x * sum_y / n) / spread).clip(-1, 1)
    return float(found[0]), jackknife_error(found[1:], fewest=4)


def correlations(density: np.ndarray, data: np.ndarray, block: np.ndarray) -> dict[str, float]:
    """Return `pearson` and `spearman`, each with its `_error`."""
    values = *pearson(density, data, block), *pearson(rankdata(density), rankdata(data), block)
    return dict(
        zip(("pearson", "pearson_error", "spearman", "spearman_error"), values, strict=True)
    )


def _region_map(grid: ImageGrid) -> RegionMap | None:
    """Return the regions that the run measured, or else one for each label if the mask has labels."""
    if (mask := grid.mask) is None or mask.ndim != len(grid.shape):
        return None
    pixels, inputs = mask.pixels, Inputs(None, grid.stored.input_file, stored=grid.stored.decoded)
    for table in grid.stored.settings["measure"].values():
        if table["kind"] == "regions":
            try:
                return Regions(**table).region_map(mask, inputs)
            except BadKeyError:  # Today's readers reject labels that an older one accepted.
                return None
    if pixels.labels is None or len(distinct(pixels.labels[pixels.tissue])) < 2:
        return None
    named = pixels.ontology.acronyms or mask.given("labels", "exclude_labels")
    if named or (mask.threshold is None and np.array_equal(pixels.labels != 0, pixels.tissue)):
        return Regions(kind="regions").region_map(mask, inputs)
    return None


def region_rows(
    section: Section,
    centres: np.ndarray,
    p: np.ndarray,
    density: np.ndarray,
    brightness: np.ndarray,
    amount: np.ndarray,
) -> list[dict[str, Any]]:
    """Return the rows of `Comparison.regions`. A cell belongs to the region at its centre.

    Parameters
    ----------
    section
        The part of the grid that was compared.
    centres
        The coordinates of the compared cells along the section's axes, of shape (cell, axis).
    p, density
        The density in each cell, relative to its mean and as a probability per volume.
    brightness, amount
        The micrograph in each cell, and the amount of stain, which is that or its negative.
    """
    if (regions := _region_map(ImageGrid(section.item.stored, section.item.group))) is None:
        return []
    places = {axis: ends.mean() for axis, ends in section.limits.items()}
    places |= dict(zip(section.edges, centres.T, strict=True))
    pixels, where = regions.mask.pixels, []
    for axis, count in enumerate(pixels.tissue.shape):
        index = (places[axis] - pixels.low[axis]) // pixels.pixel[axis]
        where.append(np.clip(index, 0, count - 1).astype(np.int64))
    number = regions.numbers[tuple(where)]
    counts = np.bincount(number)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(number, values) / np.maximum(counts, 1))

    x, y = p - mean(p)[number], amount - mean(amount)[number]
    spread = np.sqrt(mean(x * x) * mean(y * y))
    varies = (counts > 2) & (spread > 1e-12 * p.std() * amount.std())
    columns = {
        "density": mean(density),
        "brightness": mean(brightness),
        "stain": mean(amount) - amount.min(),
        "pearson": mean(x * y) / np.where(varies, spread, np.nan),
    }
    return [
        {"label": regions.ids[n - 1], "name": regions.names[n - 1], "pixels": int(counts[n])}
        | {key: float(values[n]) for key, values in columns.items()}
        for n in np.flatnonzero(counts).tolist()
        if n
    ]
