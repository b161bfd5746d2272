"""Figures with a bar for each named part of the domain: the regions of a mask, and absorbing walls."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rfbm_hpc.analysis.fitting.theory import normal_mean_time, normal_survival, time_density_slope
from rfbm_hpc.analysis.plots import style, text
from rfbm_hpc.analysis.plots.fitted import FROM_ALPHA
from rfbm_hpc.analysis.plots.groups import PlotGroup, PlotItem
from rfbm_hpc.analysis.regions import BOTH, regions_of
from rfbm_hpc.schema import AXIS_NAMES
from rfbm_hpc.store.result import load_measure

_MOST_REGIONS = 40
_LEAST_ROW_HEIGHT = 0.125  # inches, for a region's name
_MOST_CURVES = 16
_NORMAL = "normal diffusion"
_MEAN_TIMES = ("mean_time", "mean_time_error", "mean_time_so_far")


def _region_table(item: PlotItem) -> dict[str, np.ndarray]:
    """Return the table of the chosen structures, with the `words` that label each."""
    regions = regions_of(item)
    table = regions.table(item.options.selection.among(regions))
    if np.isnan(table["relative_density"]).all():  # An earlier release did not keep the mean.
        for end in ("", "_error"):
            table[f"relative_density{end}"] = table[f"density{end}"] * item.case.domain.volume
    sides = ["" if side == BOTH else f" {side}" for side in table["hemisphere"]]
    return {**table, "words": table["name"] + np.array(sides, object)}


def _ordered(tables: list[dict[str, np.ndarray]], as_listed: bool) -> list[str]:
    """Return the rows' words, with the densest structure first and its hemispheres together."""
    densest: dict[str, float] = {}
    names: dict[str, str] = {}
    for table in tables:
        values = np.nan_to_num(table["relative_density"])
        for words, name, value in zip(table["words"], table["name"], values, strict=True):
            names[words], densest[name] = name, max(densest.get(name, 0), value)
    return list(names) if as_listed else sorted(names, key=lambda words: -densest[names[words]])


def bars(group: PlotGroup) -> Iterator[tuple[str, style.ResultFigure]]:
    """Yield the relative density and the share of the samples in each region.

    The densest come first, unless the user has listed them. Of snapshots, the last is shown.
    """
    options, tables = group[0].options, [_region_table(item) for item in group]
    every = _ordered(tables, bool(options.selection.names))
    row = min(0.12 + 0.1 * len(group), 0.5) * (0.62 if options.compact else 1)  # inches
    most = _MOST_REGIONS
    if len(options.size) == 2:
        most = min(most, max(int((options.size[1] - 1.4) / _LEAST_ROW_HEIGHT) // 2 * 2, 2))
    rows = {words: place for place, words in enumerate(every[:most])}
    figure, axes = style.new_figure(2, (3.8, 0.8 + max(len(rows) * row, 0.8)))
    figure.is_arranged = True
    thickness = 0.8 / len(group)
    looks = style.looks(len(group))
    for place, (item, table, look) in enumerate(zip(group, tables, looks, strict=True)):
        own = [at for at, words in enumerate(table["words"]) if words in rows]
        y = [rows[words] - 0.4 + (place + 0.5) * thickness for words in table["words"][own]]
        for ax, name in zip(axes, ("relative_density", "probability"), strict=True):
            value, error = (np.nan_to_num(table[key][own]) for key in (name, f"{name}_error"))
            drawn = {"color": look.colour, "label": group.labels[item]}
            ax.barh(y, value, thickness, xerr=error, error_kw={"linewidth": 0.8}, **drawn)
        for half, fill in (("first", "white"), ("second", "black")):
            if (name := f"probability_{half}_half") in table:
                marks: Any = {"color": "black", "markerfacecolor": fill, "markersize": 3.5}
                axes[1].plot(table[name][own], y, "o", label=f"{half} half of the window", **marks)
    axes[0].axvline(1, color="0.3", linewidth=0.7, linestyle=":")
    joint = "\n" if options.compact else " "
    for ax, label in zip(axes, ("density /\nmean density", "share of\nthe samples"), strict=True):
        ax.set(ylim=(len(rows) - 0.4, -0.6), xlim=(0, None), yticks=[])
        ax.set_xlabel(label.replace("\n", joint))
        ax.tick_params(axis="y", length=0)
        ax.xaxis.set_major_locator(MaxNLocator(3 if options.compact else 6, steps=[1, 2, 5]))
        ax.xaxis.set_major_formatter(lambda value, _: f"${text.number(round(value, 15))}$")
    axes[0].set_yticks(range(len(rows)), [text.literal(words) for words in rows])
    which = "first" if options.selection.names else "densest"
    notes = [f"the {len(rows)} {which} of {len(every)} regions"] * (len(rows) < len(every))
    compared = [table["halves_agree"] for table in tables if "halves_agree" in table]
    if differ := max((int(np.sum(agree == 0)) for agree in compared), default=0):
        up_to = "up to " * (len(group) > 1)
        notes.append(
            f"the halves of the window disagree in {up_to}{differ} region{'s' * (differ > 1)}"
        )
    if group[0].has_snapshots:
        notes.append(text.time(group[0]["time"][group[0].last_row]))
    if options.selection.is_given:
        figure.sources += ((None, str(options.selection)),)
    yield "", style.finish(figure, group, notes)


def exits(group: PlotGroup) -> Iterator[tuple[str, style.ResultFigure]]:
    """Yield the distribution of exit times at each wall, and the share of the particles that it took."""
    figure, (ax, panel) = style.new_figure(2, widths=(0.95, 0.58))
    style.log_axes(ax)
    curves = [(item, wall) for item in group for wall in np.flatnonzero(item["share"] > 0).tolist()]
    notes = [f"the first {_MOST_CURVES} of {len(curves)} curves"] * (len(curves) > _MOST_CURVES)
    curves, names = curves[:_MOST_CURVES], []
    looks = style.looks(len(curves))
    for place, ((item, wall), look) in enumerate(zip(curves, looks, strict=True)):
        names.append(text.literal(item.group["wall"].asstr()[wall]))
        label = ", ".join(filter(None, [group.labels[item], names[-1]]))
        label += f":  {_mean_time(item, wall)}"
        ends, density = item["exit_time"], item["time_density"][wall]
        times = (ends + np.append(0, ends[:-1]) + item.case.noise.dt) / 2
        style.points(ax, times, density, item["time_density_error"][wall], look, label)
        _draw_theory(ax, panel, item, wall, place, times)
        error = np.nan_to_num(item["share_error"][wall])
        panel.barh(place, item["share"][wall], xerr=error, color=look.colour)
    ax.set(xlabel=f"exit {group.time_label}", ylabel="density of exit times")
    panel.set_yticks(range(len(curves)), names)
    panel.set(xlabel="share of all particles", xlim=(0, 1), ylim=(len(curves) - 0.4, -0.6))
    panel.tick_params(axis="y", length=0)
    if survivors := max(item["survivors"] for item in group):
        most = "up to " * (len(group) > 1)
        notes.append(f"{most}{100 * survivors:.3g}% survive: shares and “≥” times are lower bounds")
    yield "", style.finish(figure, group, notes)
    if axis := _sweep_axis(group):
        yield "sweep", _against_sweep(group, *axis)


def _sweep_axis(group: PlotGroup) -> tuple[str, str, list[float]] | None:
    """Return the key to draw exits against, its label, and each member's value of it.

    The start is preferred, if only one of its coordinates varies.
    """
    starts = [item.case.start.position for item in group]
    if None not in starts and len(moving := np.flatnonzero(np.ptp(np.array(starts), axis=0))) == 1:
        label = text.with_unit(f"start ${AXIS_NAMES[moving[0]]}_0$", group.length_unit)
        return "start.position", label, np.array(starts)[:, moving[0]].tolist()
    key = group.swept
    if key and all(key in item.numbers for item in group):
        return key, text.symbol(key), [item.numbers[key] for item in group]
    return None


def _against_sweep(group: PlotGroup, key: str, label: str, x: list[float]) -> style.ResultFigure:
    """Draw each wall's share and the mean time, with a curve for each value of the other keys."""
    figure, (shares, times) = style.new_figure(2, (4.2, 3.6))
    own = "noise.alpha" if key in FROM_ALPHA else key
    # Keys that only go along with the swept one do not make curves of their own.
    others = [other for other in group.varying if other != own] if len(set(x)) < len(x) else []
    curves: dict[str, list[tuple[float, PlotItem]]] = {}
    for at, item in sorted(zip(x, group, strict=True), key=lambda pair: pair[0]):
        words = [item.setting(other) for other in others if other in item.keys]
        curves.setdefault(", ".join(words), []).append((at, item))
    bounded = False
    for (name, members), look in zip(curves.items(), style.looks(len(curves)), strict=True):
        along = [at for at, _ in members]
        data = [load_measure(item.stored, item.name) for _, item in members]
        used = dict.fromkeys(w for d in data for w in d["wall"].values[d["share"].values > 0])
        for wall, other in zip(used, style.looks(len(used)), strict=True):
            rows = [d[["share", "share_error"]].reindex(wall=[wall]).to_array()[:, 0] for d in data]
            mark = other if len(curves) == 1 else look._replace(marker=other.marker)
            entry = ", ".join(filter(None, [name, text.literal(wall)]))
            share, error = np.transpose(rows)
            style.points(shares, along, share, error, mark, entry, joined=True)
        mean, error, bound = np.transpose([[float(d[k]) for k in _MEAN_TIMES] for d in data])
        look = look._replace(colour="0.3") if len(curves) == 1 else look  # Colours then mean walls.
        style.points(times, along, mean, error, look, joined=True)
        if (withheld := np.isnan(mean) & np.isfinite(bound)).any():
            bounded = True
            times.plot(np.array(along)[withheld], bound[withheld], "^", color=look.colour)
        known = [normal_mean_time(item.case) for _, item in members]
        if None not in known:
            times.plot(along, np.array(known), "x", color="black", label=_NORMAL)
    if key.endswith(".probability") and min(x) > 0:  # The mean time grows as 1/p.
        shares.set_xscale("log")
        style.log_axes(times)
    shares.set(xlabel=label, ylabel="share of all particles", ylim=(-0.03, 1.03))
    times.set(xlabel=label, ylabel=f"mean exit {group.time_label}")
    return style.finish(figure, group, ["▲ lower bound, as particles survive"] * bounded)


def _mean_time(item: PlotItem, wall: int) -> str:
    """Format a wall's mean exit time, or its lower bound if survivors could still move it."""
    found = load_measure(item.stored, item.name)
    known = np.isfinite(found["wall_mean_time"].values[wall])
    name, relation = ("wall_mean_time", "=") if known else ("wall_mean_time_so_far", r"\geq")
    mean = text.measured(found[name].values[wall], found[f"{name}_error"].values[wall])
    return rf"$\langle t \rangle {relation} {mean}$"


def _draw_theory(
    ax: Axes, panel: Axes, item: PlotItem, wall: int, place: int, times: np.ndarray
) -> None:
    """Draw what theory knows of one wall's exits. `place` is the position of its bar."""
    ends, density = np.append(0, item["exit_time"]), item["time_density"][wall]
    if (left := normal_survival(item.case, ends / item.case.noise.dt)) is not None:
        expected = -np.diff(left[wall]) / np.diff(ends)
        style.guide(ax, times, np.where(expected > 1e-13, expected, np.nan), _NORMAL)
        share = left[wall, 0] - left[wall, -1]
        style.guide(panel, [share, share], [place - 0.48, place + 0.48], _NORMAL)
    if (slope := time_density_slope(item.case)) is not None:
        late = slice((density.argmax() + len(times)) // 2, None)
        widths = np.diff(ends)[late]
        height = (density[late] @ widths) / (times[late] ** slope @ widths)
        x = times[density.argmax() :]
        style.guide(ax, x, height * x**slope, r"slope $\alpha/2 - 2$")
