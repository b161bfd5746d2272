"""The structures that a user asks for, and the table of them that exports and figures show."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rfbm_hpc.analysis.regions import MeasuredRegions, Structure, sources_of_regions
from rfbm_hpc.analysis.sweeps import case_name, order_of_value, short_names, swept_values
from rfbm_hpc.errors import InputError
from rfbm_hpc.measures.hemispheres import HEMISPHERES
from rfbm_hpc.measures.regions import MOST_DEPTH, MOST_REGIONS
from rfbm_hpc.store.stored import Stored, opened

if TYPE_CHECKING:
    import pandas

# These datasets have one value for the whole measurement, and not one for each region.
_OF_THE_WHOLE = ("outside", "outside_error", "outside_domain", "outside_domain_error")


class Selection(NamedTuple):
    """Which structures to show. By default they are the regions as they were counted.

    Attributes
    ----------
    depth
        All structures at this depth of the ontology.
    names
        The structures with these ids, acronyms or full names.
    hemispheres
        Whether each structure is divided into left and right.
    """

    depth: int | None = None
    names: tuple[str, ...] = ()
    hemispheres: bool = False

    @property
    def is_given(self) -> bool:
        return self != Selection()

    @property
    def words(self) -> list[str]:
        """Words for the name of a file."""
        names = "+".join(self.names) if len(self.names) <= 3 else f"{len(self.names)}_structures"
        depth = "" if self.depth is None else f"depth={self.depth}"
        return [word for word in (depth, names[:60], "hemispheres" * self.hemispheres) if word]

    def among(self, regions: MeasuredRegions) -> list[Structure]:
        """Return the structures, or raise InputError if these regions cannot be summed to them."""
        found = [structure for name in self.names for structure in named(regions, name)]
        found = found or regions.structures(self.depth)
        if self.hemispheres:
            found = [
                one._replace(hemisphere=side)
                for one in found
                for side in HEMISPHERES
                if one.hemisphere not in HEMISPHERES or one.hemisphere == side
            ]
        regions.check(found)
        return list(dict.fromkeys(found))


def named(regions: MeasuredRegions, name: str) -> list[Structure]:
    """Return the structures of one name, or of several between commas. A full name may hold commas."""
    try:
        return [regions.find(name)]
    except InputError:
        if "," not in name.strip(",") or regions.ontology.ids_named(name):
            raise
    return [regions.find(part) for part in name.split(",") if part.strip()]


def checked_selection(depth: Any, structures: Any, hemispheres: bool) -> Selection:
    """Turn the arguments of a command or a function into a `Selection`, or raise InputError."""
    if depth is not None:
        is_whole = isinstance(depth, int | np.integer) and not isinstance(depth, bool)
        if not is_whole or not 0 <= depth <= MOST_DEPTH:
            raise InputError(f"--depth {depth}: must be from 0, the root, to {MOST_DEPTH}")
    if isinstance(structures, str) or not isinstance(structures, Iterable):
        structures = () if structures is None else [structures]
    names = tuple(map(str, structures))
    if names and depth is not None:
        raise InputError("give --depth or a list of structures, and not both")
    if sum(name.count(",") + 1 for name in names) > 4 * MOST_REGIONS:
        raise InputError(f"the list of structures is too long; name up to {MOST_REGIONS:,}")
    return Selection(None if depth is None else int(depth), names, bool(hemispheres))


def selected(
    sources: Sequence[MeasuredRegions], selection: Selection
) -> tuple[MeasuredRegions, list[Structure]]:
    """Return the first of these measurements that can be summed to a selection, and its structures.

    A measurement of regions is tried before any grid, which takes far longer to sum.
    """
    refusals = []
    for regions in sorted(sources, key=lambda one: one.item.table["kind"] != "regions"):
        try:
            return regions, selection.among(regions)
        except InputError as refusal:
            refusals.append(refusal)
    raise refusals[-1]


def region_table(regions: MeasuredRegions, structures: list[Structure]) -> dict[str, np.ndarray]:
    """Return the columns of the exported table, each of shape (snapshot, structure)."""
    item = regions.item
    as_counted = item.table["kind"] == "regions" and structures == regions.structures()
    shared = ["samples", *(name for name in _OF_THE_WHOLE if as_counted and name in item.group)]
    rows = range(len(item["step"])) if item.has_snapshots else [0]
    tables = [regions.table(structures, row) for row in rows]
    columns = {name: np.array([table[name] for table in tables]) for name in tables[0]}
    times = {name: item[name].reshape(-1, 1) for name in ("step", "time") if item.has_snapshots}
    columns = {**times, **columns, **{name: item[name].reshape(-1, 1) for name in shared}}
    return dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))


def region_frame(
    results: Sequence[Path | Stored], measure: str | None, selection: Selection
) -> "pandas.DataFrame":
    """Return the tables of several results, one below the other. See `rfbm_hpc.regions`."""
    import pandas

    cases, frames = [], []
    for result in results:
        with opened(result) as stored:
            table = region_table(*selected(sources_of_regions(stored, measure), selection))
            swept = swept_values(stored)
            case = {}
            if len(results) > 1:
                keys = short_names(swept, {*table, "case"})
                case["case"] = case_name(stored)
                case |= {keys[key]: value for key, value in swept.items()}
            columns = {name: [value] * table["label"].size for name, value in case.items()}
            frames.append(pandas.DataFrame(columns | {k: v.ravel() for k, v in table.items()}))
            cases.append((stored.path, swept))
    return pandas.concat([frames[at] for at in order_of_value(cases)], ignore_index=True)
