"""Compares a result's density with a micrograph that is registered to its mask.

The micrograph is averaged over the cells of a grid, and then correlated with the density.
Neighbouring cells are not independent, so there is no p-value. Errors come from leaving out each of
a few large blocks of tissue, and they hold if the mismatch is correlated over less than a block.
"""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from rfbm_hpc.analysis.fitting import stationary
from rfbm_hpc.analysis.fitting.power_law import jackknife_error
from rfbm_hpc.analysis.fitting.record import as_json
from rfbm_hpc.analysis.images import ImageGrid, why_not_an_image
from rfbm_hpc.analysis.measurement import Measurement, measurements
from rfbm_hpc.analysis.output import Source, source_of
from rfbm_hpc.analysis.plots.comparison import ComparisonPanels, draw
from rfbm_hpc.analysis.plots.style import ResultFigure
from rfbm_hpc.errors import BadKeyError, InputError
from rfbm_hpc.geometry.shapes.mask.volumes import rebinned
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures.regions import RegionMap, Regions
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.formats import read_image
from rfbm_hpc.readers.images import Image, Reading, size_text
from rfbm_hpc.readers.labels import distinct
from rfbm_hpc.readers.registration import in_order_of
from rfbm_hpc.store.stored import Stored

_FEWEST_CELLS = 8
_NOISY = 0.9  # Below this ceiling, the run's own noise biases a comparison.
# A scanner's slide is read at the finest level with at most this many pixels for each of the mask's.
# Levels differ by a factor of up to 16, so at least 4 are left.
_SLIDE_PIXELS_PER_PIXEL = 64
_SLIDE_PIXELS = 2**24, 2**28  # the least and the most that are allowed in all
BLOCKS = 16
_TRIALS = 60  # values of β that are tried before the best is refined


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison(Mapping[str, Any]):
    """How well a density agrees with a stain. The attributes are also keys, as in the command's JSON.

    A number is NaN if the data do not fix it or if it is withheld, and `warnings` then says why. The
    four estimates each have a standard error, such as `pearson_error`.

    Attributes
    ----------
    measure, pixels
        The name of the grid, and the number of its cells that were compared.
    pearson, spearman
        The correlations between the density and the amount of stain.
    beta
        The β for which a + b·exp(−β·probability) fits the brightness best.
    pearson_optical
        The correlation with that optical density, instead of the density itself.
    ceiling
        About the most that `pearson` can be, given the run's own noise.
    regions
        For each labelled region, its mean density and brightness, and the correlation within it.
    warnings
        Reasons to doubt the comparison.
    """

    measure: str
    pixels: int
    pearson: float
    pearson_error: float
    spearman: float
    spearman_error: float
    beta: float
    beta_error: float
    pearson_optical: float
    pearson_optical_error: float
    ceiling: float
    regions: list[dict[str, Any]]
    warnings: list[str]
    _panels: ComparisonPanels = dataclasses.field(repr=False)
    _sources: tuple[Source, ...] = dataclasses.field(repr=False)

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in dataclasses.fields(self) if field.repr)

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __getitem__(self, key: str) -> Any:
        return {name: getattr(self, name) for name in self}[key]

    def as_dict(self) -> dict[str, Any]:
        """Return the attributes for JSON, with None for NaN."""
        return as_json(self)

    def figure(self) -> ResultFigure:
        """Draw the micrograph, the fitted simulation, their difference, and one against the other."""
        figure = draw(self._panels)
        figure.sources = self._sources
        return figure


def compare(
    stored: Stored, image: str | os.PathLike[str], stain: str, measure: str | None, channel: Any
) -> Comparison:
    """Compare a grid with a micrograph.

    Parameters
    ----------
    stored
        The open result.
    image
        The micrograph's file. Of a scanner's slide, one level of the main image is read.
    stain
        "dark" for transmitted light, or "bright" for fluorescence.
    measure
        The name of the grid. By default it is the one with the most cells.
    channel
        The number of the image's channel, or None for its brightness.
    """
    if stain not in ("dark", "bright"):
        raise InputError(f'stain = {stain!r}: must be "dark" or "bright"')
    if channel is not None and not (isinstance(channel, int | np.integer) and channel >= 0):
        raise InputError(f"channel = {channel!r}: must be a whole number from 0")
    item, warnings = _grid_of(stored, measure), list[str]()
    grid = ImageGrid(stored, item.group)
    brightness = _micrograph_on(grid, image, None if channel is None else int(channel), warnings)
    probability, noise = _probabilities(item, grid)
    used = np.isfinite(probability) & np.isfinite(brightness)
    p, amount = probability[used], brightness[used] * (-1 if stain == "dark" else 1)
    for values, what in ((p, f"the density of {stored.path}"), (amount, f"{image}")):
        if values.size < _FEWEST_CELLS or not np.ptp(values):
            raise InputError(
                f"{what} does not vary over the tissue, so there is nothing to compare"
            )
    cells = np.argwhere(used)
    block = blocks(cells * [along[1] - along[0] for along in grid.edges.values()])
    direct = Correlation(p, amount, block)
    betas, optical, at_end = direct.saturation()
    pearson, (beta, beta_error) = value_and_error(direct.of()), value_and_error(betas)
    spearman = value_and_error(Correlation(_ranks(p), _ranks(amount), block).of())
    ceiling = float(np.sqrt(np.maximum(1 - np.mean(noise[used] ** 2) / p.var(), 0)))
    withheld = at_end
    if optical[0] <= 0 or max(pearson[0], spearman[0]) <= 0:
        beta, withheld, optical = math.nan, True, optical * math.nan
        warnings.append(f"there is less stain where the density is higher; is the stain {stain}?")
    elif at_end:
        warnings.append(
            f"the stain does not saturate, so beta has only an upper bound, {beta:.2g}"
            if beta * p.max() < 1
            else f"the stain saturates wherever a fibre has been, so beta has only a lower bound, "
            f"{beta:.2g}"
        )
    if ceiling < _NOISY:
        # Noise that is a share 1 − ceiling² of the density's variance moves a fit by about as much.
        biased = not withheld and not beta * (1 - ceiling**2) <= beta_error
        withheld |= biased
        warnings.append(
            f"the run's own noise keeps the correlation below about {ceiling:.2f}, and biases beta"
            f"{', which is withheld' * biased}; run more particles, or use a coarser grid"
        )
    if stationary.is_too_early(item):
        withheld = True
        warnings.append("not stationary yet, so beta is withheld; run more steps")
    if stored.state != "complete":
        warnings.append(f"the run is only {stored.fraction:.0%} done")
    title = f"{stored.path.name} against {Path(image).name}: r = {pearson[0]:.2f}"
    title += "" if withheld else f", β = {beta:.3g}"
    return Comparison(
        item.name,
        len(p),
        *pearson,
        *spearman,
        math.nan if withheld else beta,
        math.nan if withheld else beta_error,
        *value_and_error(optical),
        ceiling,
        _region_table(grid, cells, p, item.latest("density")[used], brightness[used], amount),
        warnings,
        ComparisonPanels.of(item, used, probability, brightness, beta, title),
        (source_of(stored), (Path(image), f"{item.name} against channel {channel}")),
    )


def _grid_of(stored: Stored, name: str | None) -> Measurement:
    """By default the one with most cells."""
    items = measurements(stored)
    grids = {key: item for key, item in items.items() if not why_not_an_image(item.group)}
    if name is not None and name not in grids:
        why = why_not_an_image(items[name].group) if name in items else f"is not in {stored.path}"
        raise InputError(f"measure {name} {why}; its even grids are: {', '.join(grids) or 'none'}")
    if not grids:
        raise InputError(
            f'{stored.path} has no even grid of two or three axes; measure kind = "grid"'
        )
    return grids[name or max(grids, key=lambda key: grids[key].group["volume"].size)]


def _probabilities(item: Measurement, grid: ImageGrid) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's share of the samples and its error, with NaN outside the tissue.

    The share of a cell that a wall cuts is scaled up to that of a whole cell.
    """
    volume, domain = item["volume"], item.case.domain
    if len(grid.shape) < domain.ndim:
        probability = np.where(volume > 0, item.latest("probability"), np.nan)
        return probability, item.latest("probability_error")
    tissue = volume > volume.max() / 2
    if item.case.wall.soft:  # The volumes of cells then reach beyond the walls.
        centres = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in grid.edges.values()), indexing="ij")
        tissue = domain.inside(np.stack(centres, -1).reshape(-1, domain.ndim)).reshape(grid.shape)
    whole = math.prod(along[1] - along[0] for along in grid.edges.values())
    scale = np.where(tissue, (whole / np.where(tissue, volume, 1)).round(9), np.nan)
    return item.latest("probability") * scale, item.latest("probability_error") * scale


def _ranks(values: np.ndarray) -> np.ndarray:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((counts.cumsum() - (counts - 1) / 2)[which])


def _region_map(grid: ImageGrid) -> RegionMap | None:
    """Return the regions that the run measured, or else one for each label if the mask has labels."""
    if (mask := grid.mask) is None or mask.ndim != len(grid.shape):
        return None
    pixels, inputs = mask.pixels, Inputs(None, grid.stored.input_file, stored=grid.stored.decoded)
    for table in grid.stored.settings["measure"].values():
        if table["kind"] == "regions":
            try:
                return Regions(**table).region_map(mask, inputs)
            except BadKeyError:  # an earlier release took for labels what today's readers do not
                return None
    if pixels.labels is None or len(distinct(pixels.labels[pixels.tissue])) < 2:
        return None
    named = pixels.ontology.acronyms or mask.given("labels", "exclude_labels")
    if named or (mask.threshold is None and np.array_equal(pixels.labels != 0, pixels.tissue)):
        return Regions(kind="regions").region_map(mask, inputs)
    return None


def _region_table(
    grid: ImageGrid,
    cells: np.ndarray,
    p: np.ndarray,
    density: np.ndarray,
    brightness: np.ndarray,
    amount: np.ndarray,
) -> list[dict[str, Any]]:
    """Return the rows of `Comparison.regions`. A cell belongs to the region at its centre.

    `cells` holds the grid's indices of the compared cells, and each later array has a value for each.
    """
    if (regions := _region_map(grid)) is None:
        return []
    pixels, where = regions.mask.pixels, []
    for axis, along in grid.edges.items():
        index = ((along[1:] + along[:-1]) / 2 - pixels.low[axis]) // pixels.pixel[axis]
        where.append(index.astype(np.int64).clip(0, pixels.tissue.shape[axis] - 1)[cells[:, axis]])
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


def _micrograph_on(
    grid: ImageGrid, path: str | os.PathLike[str], channel: int | None, notes: list[str]
) -> np.ndarray:
    """Return a micrograph's mean brightness in each cell, with NaN where it has no opaque pixel.

    What the user should know about the file is appended to `notes`.
    """
    try:
        if not Path(path).is_file():
            raise ReadError("is not a file")
        cells = grid.mask.pixels.tissue.size if grid.mask else math.prod(grid.shape)
        pixels = int(np.clip(_SLIDE_PIXELS_PER_PIXEL * cells, *_SLIDE_PIXELS))
        image = read_image(Path(path).read_bytes(), Reading(channel, fit_pixels=pixels))
        notes += [f"{path} {note}" for note in image.notes if "whole numbers" not in note]
        return _averaged(grid, _in_mask_order(grid, image), f"{path}", notes)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ReadError as error:
        raise InputError(f"{path}: {str(error).replace('`channel`', '--channel')}") from None


def _in_mask_order(grid: ImageGrid, image: Image) -> np.ndarray:
    values = image.values
    if image.opacity is not None:
        values = np.where(image.opacity > image.opacity.max() / 2, values, np.float32("nan"))
    if (mask := grid.mask) is None:
        return values
    return in_order_of(grid.placement, image, values, list(grid.edges) if mask.ndim == 3 else None)


def _averaged(grid: ImageGrid, values: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """Average an image over the cells of a grid.

    The image must have exactly those cells, or cover the whole mask at any resolution. If the domain is
    no mask, it must cover the grid.
    """
    if values.shape == grid.shape:
        return np.where(np.isfinite(values), values, np.nan).astype(float)
    edges, mask = grid.edges, grid.mask
    covered = mask.bounds[list(edges)] if mask else np.array([e[[0, -1]] for e in edges.values()])
    cells = [mask.pixels.tissue.shape[axis] for axis in edges] if mask else grid.shape
    if values.ndim != len(cells) or not _is_scaled(values.shape, cells):
        raise ReadError(
            f"has {size_text(values.shape)} pixels, and the {'mask' if mask else 'grid'} "
            f"{size_text(cells)}; register it to that, at the same size or in the same proportions"
        )
    if values.shape != tuple(cells):
        notes.append(
            f"{name} has {size_text(values.shape)} pixels, and is scaled to {size_text(cells)}"
        )
    seen = np.isfinite(values)
    sums, areas = np.where(seen, values, 0), seen
    for axis, (along, (low, high)) in enumerate(zip(edges.values(), covered, strict=True)):
        borders = (along - low) / (high - low) * values.shape[axis]
        sums, areas = rebinned(sums, axis, borders), rebinned(areas, axis, borders)
    return np.asarray(sums / np.where(areas > 0, areas, np.nan))


def _is_scaled(shape: tuple[int, ...], cells: tuple[int, ...] | list[int]) -> bool:
    """Return whether two shapes differ by one factor on all axes, apart from rounding."""
    ratios, slack = np.divide(shape, cells), 0.5 / np.minimum(shape, cells)
    return bool((ratios * (1 - slack)).max() <= (ratios * (1 + slack)).min())


def blocks(cells: np.ndarray) -> np.ndarray:
    """Divide points of shape (point, axis) into compact blocks of nearly equal counts.

    The number of each point's block is returned.
    """
    block = np.zeros(len(cells), np.int64)
    for _ in range(BLOCKS.bit_length() - 1):
        for number in range(block.max(), -1, -1):
            if (members := np.flatnonzero(block == number)).size:
                own = cells[members]
                along = own[:, np.ptp(own, axis=0).argmax()]
                block[members] = 2 * number + (along > np.median(along))
    return np.unique(block, return_inverse=True)[1]


def value_and_error(values: np.ndarray) -> tuple[float, float]:
    """Return an estimate and its error, from its value over all blocks and then without each block."""
    return float(values[0]), jackknife_error(values[1:], fewest=4)


class Correlation:
    """The correlation of `stain` with any function of `level`.

    The three arrays have a value for each cell. Cells with the same level and block are summed first,
    so that many functions can be tried quickly.
    """

    def __init__(self, level: np.ndarray, stain: np.ndarray, block: np.ndarray) -> None:
        self._levels, which = np.unique(level, return_inverse=True)
        count, stain = block.max() + 1, stain - stain.mean()
        pairs, pair = np.unique(which * count + block, return_inverse=True)
        self._which, self._block = np.divmod(pairs, count)
        self._pixels, self._stain = np.bincount(pair), np.bincount(pair, stain)
        self._n, self._y = self._sums(self._pixels), self._sums(self._stain)
        self._yy = self._sums(np.bincount(pair, stain**2))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        each = np.bincount(self._block, values)
        return np.asarray(each.sum() - np.append(0, each))

    def of(self, function: Callable[[np.ndarray], np.ndarray] = np.asarray) -> np.ndarray:
        """Return Pearson's r with this function of the level: over all blocks, and then without each."""
        x = function(self._levels)[self._which]
        x = x - np.average(x, weights=self._pixels)
        n, y, sx = self._n, self._y, self._sums(x * self._pixels)
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = (self._sums(x * x * self._pixels) - sx**2 / n) * (self._yy - y**2 / n)
            return np.asarray(
                ((self._sums(x * self._stain) - sx * y / n) / np.sqrt(spread)).clip(-1, 1)
            )

    def saturation(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Find the β for which a + b·exp(−β·level) fits the stain best.

        Returns
        -------
        betas, correlations
            The best β and the correlation that it gives: over all blocks, and then without each.
        at_end
            Whether β lies at an end of the range that the levels can tell apart, and so is only a bound.
        """

        def at(log_beta: float) -> np.ndarray:
            return np.nan_to_num(self.of(lambda p: -np.expm1(-math.exp(log_beta) * p)), nan=-1)

        levels = self._levels[self._levels > 0]
        trials = np.linspace(math.log(0.01 / levels[-1]), math.log(10 / levels[0]), _TRIALS)
        best = np.array([at(trial) for trial in trials]).argmax(axis=0)
        found = [
            minimize_scalar(
                lambda log_beta, part=part: -at(log_beta)[part],
                bounds=(trials[max(near - 1, 0)], trials[min(near + 1, _TRIALS - 1)]),
                method="bounded",
                options={"xatol": 1e-4},
            )
            for part, near in enumerate(best)
        ]
        betas, values = np.array([(math.exp(one.x), -one.fun) for one in found]).T
        return betas, values, best[0] in (0, _TRIALS - 1)
