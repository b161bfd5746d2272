"""Compares the grids of some results, or a section of each, with a micrograph."""

import copy
import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from rfbm_hpc.analysis.comparison import density
from rfbm_hpc.analysis.comparison.least_squares import Fit, fit_case
from rfbm_hpc.analysis.comparison.microscope import PictureModel, blocks, depth_in
from rfbm_hpc.analysis.comparison.ranking import Ranking, rank
from rfbm_hpc.analysis.comparison.record import Cases, Comparison, correlations, pearson
from rfbm_hpc.analysis.images import ImageGrid, why_not_an_image
from rfbm_hpc.analysis.measurement import Measurement, measurements
from rfbm_hpc.analysis.plots.comparison import PicturePanels
from rfbm_hpc.analysis.sections import Section, cut_section
from rfbm_hpc.errors import BadKeyError, InputError
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.volumes import rebinned
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures.regions import RegionMap, Regions
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.formats import read_image
from rfbm_hpc.readers.images import Image, Reading, size_text
from rfbm_hpc.readers.labels import distinct
from rfbm_hpc.readers.registration import in_order_of
from rfbm_hpc.store.stored import Stored, opened

_FEWEST_CELLS = 16
# Cells are joined until one case, and all cases together, have no more cells than this. All the
# densities then take 740 MB at most.
_MOST_CELLS, _MOST_IN_ALL = 2**20, 2**24
_MOST_COUNTS = 2**27  # in all batches of a case, which are read at once
_NOISY = 0.9  # If `density.ceiling` is below this, the run's own noise biases β.
_UNSATURATED = 0.05  # If β times the highest density is below this, the stain is nearly linear.
# A scanner's slide is read at the finest level with at most this many pixels for each of the mask's.
# Levels differ by a factor of up to 16, so at least 4 are left.
_SLIDE_PIXELS_PER_PIXEL = 64
_SLIDE_PIXELS = 2**24, 2**28  # the bounds on that limit, for the whole picture

Edges = dict[int, np.ndarray]  # the edges of the cells, by the number of each axis


@dataclasses.dataclass(frozen=True)
class PictureOptions:
    """How a micrograph was made. `rfbm_hpc.compare` describes the attributes."""

    stain: str = "dark"
    channel: int | None = None
    blur: float | None = None
    rim: float | None = None
    cut: tuple[str, float] | None = None  # an axis, and the position along it
    thickness: float | None = None


@dataclasses.dataclass
class _Cells:
    """The cells on which the cases are compared with the picture, and each case's density in them.

    Attributes
    ----------
    edges
        The edges of the section's own cells, by the number of each axis.
    joined
        How many of those are taken together along each axis.
    tissue, inside
        The share of each cell that is tissue in all cases, and whether it counts as tissue.
    densities, means
        The versions of each case's density over its mean, and that mean as a probability in one of the
        section's own cells.
    """

    edges: dict[int, np.ndarray]
    joined: int
    tissue: np.ndarray
    inside: np.ndarray
    densities: list[np.ndarray] = dataclasses.field(default_factory=list)
    means: list[float] = dataclasses.field(default_factory=list)

    @property
    def sides(self) -> np.ndarray:
        return self.joined * np.array([along[1] - along[0] for along in self.edges.values()])

    @property
    def corner(self) -> np.ndarray:
        return np.array([along[0] for along in self.edges.values()])


def compare_with_picture(
    cases: Cases, measure: str | None, path: Path, content: bytes, options: PictureOptions
) -> Comparison:
    """Compare cases with the micrograph in a file, whose content is given."""
    with opened(cases.results[0]) as stored:
        section = _section_of(stored, measure, options)
        measure, grid = section.item.name, ImageGrid(stored, section.item.group)
        brightness = _micrograph_on(
            grid, section.edges, path, content, options.channel, cases.warnings
        )
    cells = _read_cells(cases, measure, options)
    brightness = _picture_on(cells, brightness)
    used = _compared_cells(cells, brightness, path, options)
    sign = -1 if options.stain == "dark" else 1
    stain = brightness * sign
    model = PictureModel(stain, cells.tissue, used, cells.sides, options.blur)
    ranking = rank(model, cells.densities, cases.columns, cases.free)

    # The correlations are those of the best case, which is blurred only if the user gave the blur.
    first, places = ranking.order[0], np.argwhere(used) * cells.sides
    seen = cells.densities[first].astype(float)
    if options.blur:
        seen = ndimage.gaussian_filter(seen, [0, *options.blur / cells.sides], mode="nearest")
    if len(cells.edges) == section.item.case.domain.ndim:
        # A cell that a wall cuts is scaled up to what a whole cell would hold.
        seen /= np.where(used, cells.tissue, 1)
    seen, block = seen[:, used], blocks(places)
    found = correlations(seen[0], stain[used], block)
    ceiling, overall = density.ceiling(seen), ranking.overall
    plain_model, versions = copy.copy(model), overall.family(overall.keys, density.EVERY)
    # β comes from a fit that makes no allowance for the run's noise, since `export --beta` makes none.
    plain = fit_case(plain_model, versions, None)
    plain_model.learn_scatter(plain)
    plain = fit_case(plain_model, versions, None, plain.parameters)
    fitted, optical = plain_model.fitted(plain)
    beta, beta_error = _beta(model, plain, ranking, cells.means[first], cases, ceiling)
    if max(found["pearson"], found["spearman"]) <= 0 and not ranking.beats_null:
        cases.warnings.append(
            f"there is less stain where the density is higher; is the stain {options.stain}?"
        )
    on_optical = pearson(optical, stain[used], block)
    with opened(cases.results[first]) as stored:
        section = _section_of(stored, measure, options)
        volume = math.prod(cells.sides / cells.joined) * _thickness_of(section)
        regions = _region_rows(
            section,
            cells.corner + places + cells.sides / 2,
            seen[0],
            seen[0] * cells.means[first] / volume,
            brightness[used],
            stain[used],
        )
        shown = np.array([brightness[used], sign * fitted, sign * model.fitted(ranking.null)[0]])
        depth = depth_in(cells.inside, cells.sides)[used] - cells.sides.min() / 2
        panels = PicturePanels.of(section, path.name, cells.sides, used, shown, depth)
    return Comparison.of(
        cases,
        ranking,
        panels,
        (path, f"{measure} against {options}"),
        measure=measure,
        pixels=len(places),
        blur=model.blur(ranking.overall.parameters),
        beta=beta,
        beta_error=beta_error,
        pearson_optical=on_optical[0] if ranking.beats_null else math.nan,
        pearson_optical_error=on_optical[1] if ranking.beats_null else math.nan,
        ceiling=ceiling,
        regions=regions,
        **found,
    )


def _grid_of(stored: Stored, name: str | None) -> Measurement:
    """Return the grid of this name, or else the one with the most cells."""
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


def _section_of(stored: Stored, name: str | None, options: PictureOptions) -> Section:
    """Return the section of a result's grid that the micrograph shows, which may be the whole grid."""
    item = _grid_of(stored, name)
    if options.cut is None:
        if (cells := item.group["volume"].size) * len(item.group["batch"]) > _MOST_COUNTS:
            raise InputError(
                f"{item.name} of {stored.path} has {cells:,} cells, too many to compare at once; choose "
                f"a section with --slice, or a coarser grid with --measure"
            )
        return Section(item, {}, item.last_row if item.has_snapshots else 0)
    if len(item.axes) < 3:
        raise InputError(f"--slice: {item.name} of {stored.path} is flat already; leave it out")
    return cut_section(item, *options.cut, options.thickness)


def _thickness_of(section: Section) -> float:
    """Return the extent of the axis that a section is summed over, or 1 if there is none."""
    return math.prod(float(np.ptp(ends)) for ends in section.limits.values())


def _tissue_of(section: Section) -> np.ndarray:
    """Return what an even density would put into each cell, as a share of the most in any."""
    case, volume = section.item.case, section["volume"]
    # With soft walls, the stored volumes reach beyond the tissue.
    if case.wall.soft and isinstance(case.domain.bare, Mask):
        volume = np.minimum(volume / volume.max(), section.tissue)
    elif case.wall.soft and not section.limits:
        centres = np.meshgrid(
            *((e[1:] + e[:-1]) / 2 for e in section.edges.values()), indexing="ij"
        )
        inside = case.domain.inside(np.stack(centres, -1).reshape(-1, volume.ndim))
        volume = volume * inside.reshape(volume.shape)
    if not 0 < volume.max() < math.inf:
        raise InputError(f"{section.item.name} of {section.item.stored.path} has no tissue there")
    return np.asarray((volume / volume.max()).round(9))


def _read_cells(cases: Cases, measure: str, options: PictureOptions) -> _Cells:
    """Read each case's tissue and density, and note the case in `cases`."""
    cells, groups = None, density.groups_for([_samples(one, measure, options) for one in cases])
    for stored in cases:
        section = _section_of(stored, measure, options)
        own = _tissue_of(section)
        if cells is None:
            most = min(_MOST_CELLS, _MOST_IN_ALL / len(cases.results))
            joined = math.ceil((own.size / most) ** (1 / own.ndim))
            cells = _Cells(section.edges, joined, _coarsened(own, joined), np.empty(0))
        own_edges = [along.tolist() for along in section.edges.values()]
        if own_edges != [along.tolist() for along in cells.edges.values()]:
            raise InputError(
                f"{measure} has other cells in {stored.path} than in {cases.records[0]['file']}; give "
                f"it the same bins and range in all cases"
            )
        cells.tissue = np.minimum(cells.tissue, _coarsened(own, cells.joined))
        cells.inside = cells.tissue > (0 if section.limits else 0.5)
        _add_density(cells, section, own, groups)
        cases.note(section.item)
    assert cells
    if cells.joined > 1:
        cases.warnings.append(
            f"the cells are so many that {cells.joined} along each axis are taken together, which can "
            f"bias the fit to a stain that saturates; compare fewer cases, or use a coarser mask"
        )
    return cells


def _samples(stored: Stored, measure: str, options: PictureOptions) -> np.ndarray:
    """Return the number of samples in each batch, or raise InputError if there are none."""
    samples = _section_of(stored, measure, options)["batch_samples"]
    if not samples.any():
        raise InputError(f"{measure} of {stored.path} has no samples yet; run it further")
    return samples


def _add_density(cells: _Cells, section: Section, tissue: np.ndarray, groups: int) -> None:
    """Add a case's density. What soft walls let out of the tissue is no stain, and is left out."""
    versions = density.versions(
        (_coarsened(counts * (tissue > 0), cells.joined) for counts in section["batch_counts"]),
        section["batch_samples"],
        groups,
    )
    if not (mean := versions[0].sum() / _coarsened(tissue, cells.joined).sum()):
        raise InputError(f"{section.item.name} of {section.item.stored.path} has no samples there")
    cells.densities.append((versions / mean).astype(np.float32))
    cells.means.append(float(mean))


def _coarsened(values: np.ndarray, count: int) -> np.ndarray:
    """Average values over cubes of so many cells a side. Beyond the array they are 0."""
    for axis, length in enumerate(values.shape if count > 1 else ()):
        values = np.add.reduceat(values, range(0, length, count), axis, float) / count
    return values


def _picture_on(cells: _Cells, brightness: np.ndarray) -> np.ndarray:
    """Average the brightness over the joined cells, leaving out NaN."""
    known = np.isfinite(brightness)
    share = _coarsened(known, cells.joined)
    return np.asarray(
        _coarsened(np.where(known, brightness, 0), cells.joined) / np.where(share, share, np.nan)
    )


def _compared_cells(
    cells: _Cells, brightness: np.ndarray, path: Path, options: PictureOptions
) -> np.ndarray:
    """Return which cells are compared, or raise InputError if the comparison cannot work."""
    used, extent = cells.inside & np.isfinite(brightness), (cells.sides * cells.inside.shape).min()
    if options.blur and options.blur > extent / 4:
        raise InputError(
            f"--blur {options.blur:g}: must be a length in the deck's unit, in which the picture is "
            f"{extent:g} across"
        )
    if options.rim:
        depth = depth_in(cells.inside, cells.sides) - cells.sides.min() / 2
        used &= depth >= options.rim
        if used.sum() < _FEWEST_CELLS:
            raise InputError(
                f"--rim {options.rim:g}: leaves too little, since the tissue is at most "
                f"{depth.max():g} deep"
            )
    if used.sum() < _FEWEST_CELLS or not np.ptp(brightness[used]):
        raise InputError(f"{path} does not vary over the tissue, so there is nothing to compare")
    return np.asarray(used)


def _beta(
    model: PictureModel, plain: Fit, ranking: Ranking, unit: float, cases: Cases, ceiling: float
) -> tuple[float, float]:
    """Return the β of the `plain` fit and its error, or NaN with a warning that says why not.

    The error includes the difference from the β of the best fit, which allows for the run's noise.
    `unit` is the mean probability in a cell.
    """
    overall, beta = ranking.overall, model.beta(plain.parameters)
    error = math.hypot(model.beta_error(overall), beta - model.beta(overall.parameters))
    least = _UNSATURATED / plain.family((), density.WHOLE).max()
    if ceiling < _NOISY or (ranking.beats_null and overall.is_too_noisy):
        reason = "the run's own noise would bias it; run more particles, or use a coarser grid"
    elif cases.too_early or not ranking.beats_null:  # Other warnings say so.
        return math.nan, math.nan
    elif beta < least:
        bound = (least + 2 * error) / unit
        reason = f"the stain does not saturate, so it has only an upper bound, {bound:.2g}"
    elif beta > 0.99 * model.beta(model.bounds[1]):
        reason = f"all stain is saturated, so it has only a lower bound, {beta / unit:.2g}"
    else:
        return beta / unit, error / unit
    cases.warnings.append(f"beta is withheld: {reason}")
    return math.nan, math.nan


def _micrograph_on(
    grid: ImageGrid, edges: Edges, path: Path, content: bytes, channel: int | None, notes: list[str]
) -> np.ndarray:
    """Return a micrograph's mean brightness in each cell, with NaN where it has no opaque pixel.

    `edges` are those of the grid, or of a section of it. What the user should know about the file is
    appended to `notes`.
    """
    count = math.prod(_reference_shape(grid, edges))
    pixels = int(np.clip(_SLIDE_PIXELS_PER_PIXEL * count, *_SLIDE_PIXELS))
    try:
        image = read_image(content, Reading(channel, fit_pixels=pixels))
        notes += [f"{path} {note}" for note in image.notes if "whole numbers" not in note]
        if image.values.ndim < len(edges):
            raise ReadError(
                "is flat, and the grid is a volume; say where it was cut, as in --slice y=4200"
            )
        return _averaged(grid, edges, _in_mask_order(grid, edges, image), f"{path}", notes)
    except ReadError as error:
        raise InputError(f"{path}: {str(error).replace('`channel`', '--channel')}") from None
    except MemoryError:
        raise InputError(
            f"{path}: does not fit in memory; crop it, lower its resolution or allow more memory"
        ) from None


def _shape(edges: Edges) -> tuple[int, ...]:
    return tuple(len(along) - 1 for along in edges.values())


def _reference_shape(grid: ImageGrid, edges: Edges) -> tuple[int, ...]:
    """Return the shape that a micrograph is registered to: the mask's along these axes, or the grid's."""
    if grid.mask is None:
        return _shape(edges)
    return tuple(grid.mask.pixels.tissue.shape[axis] for axis in edges)


def _in_mask_order(grid: ImageGrid, edges: Edges, image: Image) -> np.ndarray:
    """Return an image's values with its axes arranged as the mask's, and NaN where it is transparent."""
    values = image.values
    if image.opacity is not None:
        values = np.where(image.opacity > image.opacity.max() / 2, values, np.float32("nan"))
    if (mask := grid.mask) is None:
        return values
    return in_order_of(grid.placement, image, values, list(edges) if mask.ndim == 3 else None)


def _averaged(
    grid: ImageGrid, edges: Edges, values: np.ndarray, name: str, notes: list[str]
) -> np.ndarray:
    """Average an image over the cells of a grid.

    The image must have exactly those cells, or cover the whole mask at any resolution. If the domain is
    no mask, it must cover the grid.
    """
    if values.shape == _shape(edges):
        return np.where(np.isfinite(values), values, np.nan).astype(float)
    mask = grid.mask
    covered = mask.bounds[list(edges)] if mask else np.array([e[[0, -1]] for e in edges.values()])
    cells = _reference_shape(grid, edges)
    if values.ndim != len(cells) or not _is_scaled(values.shape, cells):
        raise ReadError(
            f"has {size_text(values.shape)} pixels, and the {'mask' if mask else 'grid'} "
            f"{size_text(cells)}; register it to that, at the same size or in the same proportions"
        )
    if values.shape != cells:
        notes.append(
            f"{name} has {size_text(values.shape)} pixels, and is scaled to {size_text(cells)}"
        )
    seen = np.isfinite(values)
    sums, areas = np.where(seen, values, 0), seen
    for axis, (along, (low, high)) in enumerate(zip(edges.values(), covered, strict=True)):
        borders = (along - low) / (high - low) * values.shape[axis]
        sums, areas = rebinned(sums, axis, borders), rebinned(areas, axis, borders)
    return np.asarray(sums / np.where(areas > 0, areas, np.nan))


def _is_scaled(shape: tuple[int, ...], cells: tuple[int, ...]) -> bool:
    """Return whether two shapes differ by one factor on all axes, apart from rounding."""
    ratios, slack = np.divide(shape, cells), 0.5 / np.minimum(shape, cells)
    return bool((ratios * (1 - slack)).max() <= (ratios * (1 + slack)).min())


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


def _region_rows(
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
