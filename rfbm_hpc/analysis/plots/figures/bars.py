"""The density in each labelled region of a mask, and its share of the samples."""

from collections.abc import Iterator

import numpy as np

from rfbm_hpc.analysis.plots.parts import page, style, text
from rfbm_hpc.analysis.plots.parts.runs import Group, Measured

_MOST_REGIONS = 40


def _names(item: Measured) -> list[str]:
    return item.group["name"].asstr()[()].tolist()


def bars(group: Group) -> Iterator[tuple[str, style.Sheet]]:
    """The densest first. Of snapshots the last is shown."""
    densest: dict[str, float] = {}
    for item in group:
        for name, value in zip(_names(item), np.nan_to_num(item.last("density")), strict=True):
            densest[name] = max(densest.get(name, 0), value)
    names = sorted(densest, key=lambda name: -densest[name])[:_MOST_REGIONS]
    height = 1.2 + len(names) * min(0.12 + 0.1 * len(group), 0.5)
    figure, axes = style.sheet(2, (3.8, height))
    thickness = 0.8 / len(group)
    for ax, dataset in zip(axes, ("density", "probability"), strict=True):
        for place, (item, look) in enumerate(zip(group, style.looks(len(group)), strict=True)):
            own = {name: i for i, name in enumerate(_names(item)) if name in names}
            y = [names.index(name) - 0.4 + (place + 0.5) * thickness for name in own]
            value, error = (
                np.nan_to_num(item.last(key)[list(own.values())])
                for key in (dataset, f"{dataset}_error")
            )
            drawn = {"color": look.colour, "label": group.labels[item]}
            ax.barh(y, value, thickness, xerr=error, error_kw={"linewidth": 0.8}, **drawn)
        ax.set(ylim=(len(names) - 0.4, -0.6), xlim=(0, None), yticks=[])
        ax.tick_params(axis="y", length=0)
    axes[0].set_yticks(range(len(names)), [text.literal(name) for name in names])
    unit, power = group.length_unit, -group[0].density_dimensions
    axes[0].set(xlabel=text.with_unit("probability density $P$", unit, power), ylabel="region")
    axes[1].set_xlabel("share of the samples")
    notes = [f"the {len(names)} densest of {len(densest)} regions"] * (len(names) < len(densest))
    if group[0].has_snapshots:
        notes.append(text.time(group[0]["time"][group[0].last_row]))
    yield "", page.finish(figure, group, notes)
