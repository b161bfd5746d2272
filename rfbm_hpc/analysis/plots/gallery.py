"""Chooses the figures that some results call for, names them, and saves them."""

import base64
import contextlib
import dataclasses
import functools
import html
import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import matplotlib

from rfbm_hpc.analysis.measurement import measurements
from rfbm_hpc.analysis.output import source_of, write_safely
from rfbm_hpc.analysis.plots import bars, curves, fitted, profiles, spatial, style
from rfbm_hpc.analysis.plots.groups import PlotGroup, PlotItem
from rfbm_hpc.analysis.plots.options import Options
from rfbm_hpc.analysis.regions import can_give_regions, regions_of, selected, sources_of_regions
from rfbm_hpc.analysis.sweeps import order_of_value, swept_values
from rfbm_hpc.errors import InputError
from rfbm_hpc.store.stored import Stored, opened

# A family draws a group. It yields each figure with a suffix for the measurement's name.
Family = Callable[[PlotGroup], Iterator[tuple[str, style.ResultFigure]]]
_BY_FORM: dict[str, Family] = {
    "curves": curves.curves,
    "spread": curves.mean_square,
    "map": spatial.maps,
    "exits": bars.exits,
    "bars": bars.bars,
    "paths": spatial.trajectories,
    "exponent": fitted.solved_exponents,
}
_MOST_RESULTS = 500
_MOST_WALLS_TOGETHER = 16


class Figures(dict[str, style.ResultFigure]):
    """Matplotlib figures by name. A notebook shows them all."""

    def _repr_html_(self) -> str:
        return "".join(
            f'<p><code>{html.escape(name)}</code><br><img alt="{html.escape(name)}" '
            f'src="data:image/png;base64,{base64.b64encode(figure._repr_png_()).decode()}"></p>'
            for name, figure in self.items()
        )


def _family(item: PlotItem) -> Family:
    """Return the function that draws measurements like this one."""
    if item.view.form != "profile":
        return _BY_FORM[item.view.form]
    if item.has_snapshots:
        return profiles.snapshots
    place = item.view.law and item.view.law.place
    at_tip = place and place.half_angle and profiles.has_log_bins(item)
    return profiles.power_laws if item.view.along == "distance" or at_tip else profiles.windows


def draw(
    results: Sequence[Path | Stored], waiting: Sequence[Path], options: Options
) -> Iterator[tuple[str, style.ResultFigure]]:
    """Yield the name and the figure of each plot of these results, one at a time.

    Parameters
    ----------
    results
        Result files, or results that are open already.
    waiting
        The result files of the cases that have not begun. Titles say how many there are.
    options
        What the user chose.
    """
    results = list({r.resolve() if isinstance(r, Path) else r: r for r in results}.values())
    if not results:
        cure = f"there is no {waiting[0]} yet; run the deck first" if waiting else "name a result"
        raise InputError(f"nothing to plot: {cure}")
    if len(results) > _MOST_RESULTS:
        raise InputError(
            f"{len(results):,} results are too many to draw together; name up to {_MOST_RESULTS}"
        )
    with contextlib.ExitStack() as files:
        stored = [files.enter_context(opened(result)) for result in results]
        stored = [stored[i] for i in order_of_value([(s.path, swept_values(s)) for s in stored])]
        figures, used = _figures(_chosen(stored, options), len(waiting)), set()
        settings = style.COMPACT if options.compact else style.SETTINGS
        while True:
            # The settings are global, so they must not stay in force across the yield.
            with matplotlib.rc_context(settings):
                found = next(figures, None)
            if found is None:
                return
            stem, figure = found
            names = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
            name = next(name for name in names if name.casefold() not in used)
            used.add(name.casefold())
            figure.sources += (*map(source_of, stored), (None, name))
            yield name, figure


def _chosen(results: list[Stored], options: Options) -> list[PlotItem]:
    """Return the measurements to draw, and check that the options suit them."""
    every = [item for stored in results for item in measurements(stored).values()]
    known = dict.fromkeys(item.name for item in every)
    for name in options.measures:
        if name not in known:
            raise InputError(f"there is no measurement {name!r}; choose from {', '.join(known)}")
    wanted = [item for name in options.measures or known for item in every if item.name == name]
    of_times = all(item.view.law and not item.view.law.place for item in wanted)
    options = dataclasses.replace(options, range_is_of_times=of_times)
    items = [PlotItem(item.stored, item.case, item.name, options) for item in wanted]
    if options.optical and not any(len(item.axes) > 1 for item in items):
        raise InputError("the optical density needs a grid over two or three axes; there is none")
    for axis in options.slices:
        if not any(len(item.axes) > 2 and axis in item.axes for item in items):
            raise InputError(
                f"--slice {axis}: there is no grid over three axes that include {axis}"
            )
    if options.thickness and not any(len(item.axes) > 2 for item in items):
        raise InputError("--thickness: there is no grid over three axes to cut sections from")
    if options.binning and not any(len(item.axes) > 1 for item in items):
        raise InputError("--bin: there is no grid over two or three axes")
    if options.outlines and not any(len(i.axes) > 1 and i.case.domain.is_image for i in items):
        raise InputError("--outlines: there is no grid over two or three axes of a mask")
    return items


def _summed(items: list[PlotItem]) -> list[PlotItem]:
    """Return the measurement of each result that is summed to the structures that the user chose."""
    options, found = items[0].options, []
    only_outlined = options.outlines and all(item.table["kind"] != "regions" for item in items)
    if not options.selection.is_given or only_outlined:
        return []
    for stored in dict.fromkeys(item.stored for item in items):
        own = {item.name: item for item in items if item.stored is stored}
        sources = [regions_of(item) for item in own.values() if can_give_regions(item)]
        if not (options.measures and sources):
            sources = sources_of_regions(stored, next(iter(options.measures), None))
        found.append(own[selected(sources, options.selection)[0].item.name])
    return found


def _figures(items: list[PlotItem], missing: int) -> Iterator[tuple[str, style.ResultFigure]]:
    """Yield the named figures. Measurements of one name share a figure if their axes mean the same."""
    groups: dict[tuple[object, ...], list[PlotItem]] = {}
    if summed := _summed(items):
        items = [item for item in items if item.table["kind"] != "regions"]
        for _, figure in bars.bars(PlotGroup(summed, missing).in_order()):
            yield "_".join(["regions", *summed[0].options.selection.words]), figure
    for item in items:
        domain = item.case.domain
        unit = item.length_unit if domain.is_image else None
        axes = item.axes or item.view.symbol or item.view.words
        dimensions = None if item.view.form == "exponent" else domain.ndim
        key = (item.name, item.table["kind"], _family(item), axes, dimensions, unit)
        groups.setdefault(key, []).append(item)
    for members in groups.values():
        for suffix, figure in _family(members[0])(PlotGroup(members, missing).in_order()):
            yield "_".join(filter(None, [members[0].name, suffix])), figure
    # A ring's two walls, or a square's edge and corner, are there to be compared.
    laws = PlotGroup([item for item in items if _family(item) is profiles.power_laws], missing)
    comparable = len({(item.case.domain.ndim, item.length_unit) for item in laws}) == 1
    several = len({item.stored for item in laws}) < len(laws) <= _MOST_WALLS_TOGETHER
    if comparable and several:
        yield "all_walls", profiles.log_log(laws, scaled=bool(laws.size_symbol))


def save(
    figures: Iterable[tuple[str, style.ResultFigure]],
    folder: Path,
    stem: str,
    suffix: str,
    dpi: float,
) -> Iterator[Path]:
    """Write each named figure as STEM_NAME.SUFFIX into a folder, and yield its path.

    A figure of other results is never replaced. The new one then gets another name.
    """
    for name, figure in figures:
        # It is made in memory, since Matplotlib's PDF writer crashes on a full disk.
        with matplotlib.rc_context(style.SETTINGS):
            figure.savefig(content := io.BytesIO(), format=suffix, dpi=dpi)
        write = functools.partial(Path.write_bytes, data=content.getvalue())
        yield write_safely(folder, [f"{stem}_{name}"], suffix, figure.sources, write)
