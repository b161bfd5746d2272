"""Writes measurements as files for other programs: CSV tables, images and volumes, and SWC fibres.

The tables follow from the dimensions of the datasets, so no kind of measurement needs code here.
Only regions have a table of their own, because they can be summed to other structures.
"""

import csv
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from rfbm_hpc.analysis import images
from rfbm_hpc.analysis.images import ImageGrid, why_not_an_image
from rfbm_hpc.analysis.output import as_cell, source_of, write_safely
from rfbm_hpc.analysis.regions import Selection, region_table, selected, sources_of_regions
from rfbm_hpc.deck.problems import nearest_of
from rfbm_hpc.errors import InputError
from rfbm_hpc.schema import AXIS_NAMES
from rfbm_hpc.store import packing
from rfbm_hpc.store.result import decoded, dims_of
from rfbm_hpc.store.stored import Stored

MOST_ROWS = 2 * 10**7  # A larger table is written only if it is asked for by name.
_ROWS_AT_ONCE = 2**16
_AXON = 2  # SWC's type of a point


class Request(NamedTuple):
    """What to export.

    Attributes
    ----------
    format
        "csv", "tiff", "nrrd", "nifti" or "swc".
    measures
        The names of the measurements. If it is empty, all that suit the format are written.
    quantity
        The dataset that an image shows, or "optical_density".
    beta
        The β of an optical density. By default it is the one that figures use.
    selection
        The structures that regions are summed to. If it is given, only their table is written.
    """

    format: str
    measures: Sequence[str] = ()
    quantity: str = "density"
    beta: float | None = None
    selection: Selection = Selection()


class _Part(NamedTuple):
    """What goes into one file: a measurement's group, and for CSV the dimensions of one table."""

    stored: Stored
    group: h5py.Group
    dims: list[str]


class _Format(NamedTuple):
    """A type of file. `why_not` returns the reason why a measurement does not suit it, or None."""

    suffix: str
    why_not: Callable[[h5py.Group], str | None]
    write: Callable[[Path, _Part, Request], None]


def export(
    stored: Stored, request: Request, folder: Path, warn: Callable[[str], Any]
) -> list[Path]:
    """Write a file for each measurement of a result, and return their paths.

    Parameters
    ----------
    stored
        The open result.
    request
        The format, and what to write in it.
    folder
        Where the files go. A file there that was made from something else is never replaced.
    warn
        Is called with each warning.
    """
    why_not = _FORMATS[request.format].why_not
    names, written = list(stored.settings["measure"]), []
    for name in request.measures:
        if name not in names:
            raise InputError(
                f"--measure {name}: is not in {stored.path}; {nearest_of(name, names)}"
            )
    reasons = {name: why_not(stored.group(name)) for name in request.measures or names}
    if all(reasons.values()) or (request.measures and any(reasons.values())):
        lines = "".join(f"\n  {name} {reason}" for name, reason in reasons.items() if reason)
        raise InputError(f"{stored.path} cannot be exported as {request.format}:{lines}")
    if stored.state != "complete":
        warn(f"{stored.path} is partial: {stored.fraction:.1%} of its steps are done")
    if request.selection.is_given:
        chosen: Sequence[str | None] = request.measures or [None]
        return [_write_regions(stored, name, request.selection, folder, warn) for name in chosen]
    for name in (name for name, reason in reasons.items() if not reason):
        if stored.settings["measure"][name]["kind"] == "regions":
            written.append(_write_regions(stored, name, request.selection, folder, warn))
            continue
        group = stored.group(name)
        for place, dims in enumerate(_tables(group) if request.format == "csv" else [[]]):
            rows = math.prod(len(group[dim]) for dim in dims)
            if rows > MOST_ROWS and not request.measures:
                warn(f"{name} would have {rows:,} rows, and is left out; ask for it with --measure")
                continue
            table = "_".join([name, *dims] if place else [name])
            written.append(_write_file(_Part(stored, group, dims), table, request, folder))
    return written


def _write_file(part: _Part, name: str, request: Request, folder: Path) -> Path:
    """Write RESULT_NAME. If that is taken, add the quantity, and then the result's folder."""
    (stored, group, dims), (suffix, _, write) = part, _FORMATS[request.format]
    quantity = request.quantity if request.format in images.WRITERS else "density"
    stems = [f"{stored.path.stem}_{name}"]
    if quantity != "density":
        stems.append(f"{stems[0]}_{quantity}")
    stems.append(f"{stored.path.resolve().parent.name}_{stems[-1]}")
    sources = [source_of(stored), (None, f"{group.name} {dims} {quantity} {request.beta}")]
    return write_safely(folder, stems, suffix, sources, lambda path: write(path, part, request))


def _write_regions(
    stored: Stored, name: str | None, selection: Selection, folder: Path, warn: Callable[[str], Any]
) -> Path:
    """Write the table of a selection, from the measurement `name` or else from any that can give it."""
    regions, structures = selected(sources_of_regions(stored, name), selection)
    table, item = region_table(regions, structures), regions.item
    if selection.names and (absent := table["name"][0][table["volume"][0] == 0].tolist()):
        warn(
            f"the tissue of {stored.path} has no voxel of {', '.join([*dict.fromkeys(absent)][:20])}"
        )
    stem = "_".join([stored.path.stem, item.name, *selection.words])
    stems = [stem, f"{stored.path.resolve().parent.name}_{stem}"]
    sources = [source_of(stored), (None, f"{item.group.name} {selection}")]
    write = functools.partial(_write_blocks, blocks=[table], scan=len(structures))
    return write_safely(folder, stems, "csv", sources, write)


def _estimates(group: h5py.Group) -> list[str]:
    """Return the names of the datasets that are neither coordinates nor sums by batch."""
    return [key for key in group if not group[key].is_scale and not key.startswith("batch")]


def _tables(group: h5py.Group) -> list[list[str]]:
    """Return the dimensions of each table that a measurement needs.

    A dataset gets a table of its own only if no larger one covers its dimensions. The dimension `axis`
    is spread over columns instead of rows.
    """
    tables: list[list[str]] = []
    for dims in sorted((dims_of(group[key]) for key in _estimates(group)), key=len, reverse=True):
        if not any(set(dims) <= {*table, "axis"} for table in tables):
            tables.append([dim for dim in dims if dim != "axis"])
    return tables


def _columns(
    group: h5py.Group, revised: dict[str, Any], dims: list[str], span: slice
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a table's columns by name, for a `span` of its first dimension.

    Each column has an axis for each of `dims`, which has length 1 where the column does not vary.
    `revised` is what `Stored.revised` gives, and takes the place of the stored datasets.
    """

    def spread(values: np.ndarray, own: list[str]) -> np.ndarray:
        return values[tuple(slice(None) if dim in own else np.newaxis for dim in dims)]

    for dim in dims:
        along = span if dim == dims[0] else slice(None)
        yield dim, spread(decoded(group[dim])[along], [dim])
        binned = dim == dims[-1] and dim != "step"
        edges = group.get(f"edges_{dim}", group.get("edges") if binned else None)
        if edges is not None:
            yield f"{dim}_low", spread(edges[:-1][along], [dim])
            yield f"{dim}_high", spread(edges[1:][along], [dim])
    datasets = {
        key: (dims_of(group[key]), decoded(group[key])) for key in _estimates(group)
    } | revised
    for key in sorted(datasets, key=lambda key: (key not in ("time", "name"), key)):
        own, source = datasets[key]
        if not set(own) <= {*dims, "axis"}:
            continue
        values = np.asarray(source[span] if own and own[:1] == dims[:1] else source[()])
        if "axis" not in own:
            yield key, spread(values, own)
            continue
        base, error, _ = key.partition("_error")
        for axis, name in enumerate(AXIS_NAMES[: values.shape[-1]]):
            yield (
                name if key == "position" else f"{base}_{name}{error}",
                spread(values[..., axis], own),
            )


def _cells(values: np.ndarray) -> list[Any]:
    """Return an array as a flat list of the cells of one CSV column."""
    cells = values.ravel().tolist()
    if values.dtype.kind == "O":
        return list(map(as_cell, cells))
    return ["NaN" if cell != cell else cell for cell in cells]


def _write_csv(path: Path, part: _Part, request: Request) -> None:
    """Write a table in blocks of rows, so that a large one takes little memory."""
    stored, group, dims = part
    first, *rest = [len(group[dim]) for dim in dims] or [1]
    width = max(_ROWS_AT_ONCE // math.prod(rest), 1)
    revised = stored.revised(group.name.rpartition("/")[2])
    blocks = (
        dict(_columns(group, revised, dims, slice(start, start + width)))
        for start in range(0, first, width)
    )
    _write_blocks(path, blocks, rest[-1] if rest else None)


def _write_blocks(path: Path, blocks: Iterable[dict[str, np.ndarray]], scan: int | None) -> None:
    """Write one line of names, and then the rows of each block of columns.

    An empty line follows every `scan` rows, which is the length of the last of several dimensions.
    Gnuplot lifts its pen there, and pandas skips it.
    """
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for number, columns in enumerate(blocks):
            if number == 0:
                writer.writerow(columns)
            rows = list(zip(*map(_cells, np.broadcast_arrays(*columns.values())), strict=True))
            for at in range(0, len(rows), step := scan or len(rows)):
                if scan and (number or at):
                    file.write("\n")
                writer.writerows(rows[at : at + step])


def _write_image(path: Path, part: _Part, request: Request) -> None:
    stored, group, _ = part
    if request.quantity == "optical_density":
        from rfbm_hpc.analysis.plots.spatial import attenuation

        probability = np.where(group["volume"][()] > 0, group["probability"][()], np.nan)
        beta = request.beta or attenuation(probability, None)
        values = np.exp(-beta * probability).astype(np.float32)
    else:
        values = packing.read(group[request.quantity], np.float32)
    images.WRITERS[request.format](path, ImageGrid(stored, group), values)


def _why_not_fibres(group: h5py.Group) -> str | None:
    if "position" not in group:
        return 'holds no paths; those need a measurement with kind = "trajectories"'
    return "has more than three axes" if group["position"].shape[-1] > 3 else None


def _write_swc(path: Path, part: _Part, request: Request) -> None:
    """Write an unbranched tree for each fibre. The walk has no thickness, so all radii are 0."""
    stored, group, _ = part
    unit, framed = (stored.settings["domain"].get(key) for key in ("unit", "frame"))
    section = ImageGrid(stored, group).mask if framed and group["position"].shape[-1] == 2 else None
    with path.open("w", encoding="ascii", newline="") as file:
        file.write(f"# fibres from rfbm_hpc; lengths in {unit or 'the unit of the deck'}\n")
        file.write("# id type x y z radius parent\n")
        number = 0
        for points in group["position"]:
            points = points[~np.isnan(points[:, 0])]  # A particle has none once it is absorbed.
            if section and section.pixels.placement:
                points = section.pixels.placement.in_world(points)
            for place, (x, y, z) in enumerate(
                np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).tolist()
            ):
                file.write(f"{number + 1} {_AXON} {x} {y} {z} 0 {number if place else -1}\n")
                number += 1


_FORMATS = {
    "csv": _Format("csv", lambda group: None, _write_csv),
    "tiff": _Format("tif", why_not_an_image, _write_image),
    "nrrd": _Format("nrrd", why_not_an_image, _write_image),
    "nifti": _Format("nii.gz", why_not_an_image, _write_image),
    "swc": _Format("swc", _why_not_fibres, _write_swc),
}
