"""The distribution of exit times at each wall, and the walls' shares."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from rfbm_hpc.analysis.fitting.first_passage import normal_survival, time_density_slope
from rfbm_hpc.analysis.plots.parts import page, style, text
from rfbm_hpc.analysis.plots.parts.runs import Group, Measured

_MOST_CURVES = 16
_NORMAL = "normal diffusion"


def exits(group: Group) -> Iterator[tuple[str, style.Sheet]]:
    figure, (ax, panel) = style.sheet(2, widths=(0.95, 0.58))
    style.log_axes(ax)
    curves = [(item, wall) for item in group for wall in np.flatnonzero(item["share"] > 0).tolist()]
    notes = [f"the first {_MOST_CURVES} of {len(curves)} curves"] * (len(curves) > _MOST_CURVES)
    curves, names = curves[:_MOST_CURVES], []
    for place, ((item, wall), look) in enumerate(
        zip(curves, style.looks(len(curves)), strict=True)
    ):
        names.append(text.literal(item.group["wall"].asstr()[wall]))
        mean = text.measured(item["wall_mean_time"][wall], item["wall_mean_time_error"][wall])
        relation = r"\geq" if item["lower_bounds"] else "="
        label = ", ".join(filter(None, [group.labels[item], names[-1]]))
        label += rf":  $\langle t \rangle {relation} {mean}$"
        ends, density = item["exit_time"], item["time_density"][wall]
        times = (ends + np.append(0, ends[:-1]) + item.case.noise.dt) / 2
        style.points(ax, times, density, item["time_density_error"][wall], look, label)
        _theory(ax, panel, item, wall, place, times)
        error = np.nan_to_num(item["share_error"][wall])
        panel.barh(place, item["share"][wall], xerr=error, color=look.colour)
    ax.set(xlabel=f"exit {group.time_label}", ylabel="density of exit times")
    panel.set_yticks(range(len(curves)), names)
    panel.set(xlabel="share of all particles", xlim=(0, 1), ylim=(len(curves) - 0.4, -0.6))
    panel.tick_params(axis="y", length=0)
    if survivors := max(item["survivors"] for item in group):
        most = "up to " * (len(group) > 1)
        notes.append(
            f"{most}{100 * survivors:.3g}% survive: shares and mean times are lower bounds"
        )
    yield "", page.finish(figure, group, notes)


def _theory(
    ax: Axes, panel: Axes, item: Measured, wall: int, place: int, times: np.ndarray
) -> None:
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
