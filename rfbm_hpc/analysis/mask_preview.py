"""The preview that `check` makes of a mask: a picture of the tissue as it was read, with the starts."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from rfbm_hpc.analysis.output import write_safely
from rfbm_hpc.deck.case import Case
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.shape import BEYOND, MARGIN
from rfbm_hpc.schema import AXIS_NAMES

# The colours are in the order of the mask's codes.
_COLOURS = {"tissue": "#f4efe1", "outside": "#3b3b3b", "hole": "#5b9bd5"}
_STARTS = 400  # At most so many starts are drawn.
_MOST_PIXELS = 2000  # along a side of the picture


def write_preview(case: Case, mask: Mask, deck: Path, result: Path) -> Path:
    """Write RESULT_preview.png, and return its path.

    It replaces an earlier preview only if that was of the same deck, case and mask file.
    """
    write = functools.partial(_preview(case, mask).savefig, dpi=150)
    sources = [(deck, f"{case.name} in {mask.file}")]
    return write_safely(result.parent, [f"{result.stem}_preview"], "png", sources, write)


def _preview(case: Case, mask: Mask) -> Any:
    """Draw the mask. A volume is shown by three sections through a start, with all starts projected."""
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    codes = mask.pixels.codes[(slice(MARGIN, -MARGIN),) * mask.ndim]
    starts = case.start.points(mask, case.run.seed, 0, min(_STARTS, case.run.particles))
    central = starts[np.linalg.norm(starts - starts.mean(axis=0), axis=1).argmin()]
    views = [(0, 1)] if mask.ndim == 2 else [(0, 1), (0, 2), (2, 1)]
    figure = Figure(figsize=(2 + 4.5 * len(views), 6), layout="constrained")
    unit = f" ({mask.unit})" if mask.unit else ""
    for place, view in enumerate(views, 1):
        (across, down), downwards = mask.upright(view)
        axes, section = figure.add_subplot(1, len(views), place), codes
        if mask.ndim == 3:
            cut = 3 - across - down
            index = min(
                int((central - mask.pixels.low)[cut] / mask.pixels.pixel[cut]), codes.shape[cut] - 1
            )
            section = np.moveaxis(codes, cut, 0)[index]
            axes.set_title(
                f"{AXIS_NAMES[cut]} = {mask.pixels.edges(cut)[index : index + 2].mean():g}"
            )
        every = math.ceil(max(section.shape) / _MOST_PIXELS)
        axes.imshow(
            (section.T if across < down else section)[::every, ::every] & BEYOND,
            cmap=ListedColormap(list(_COLOURS.values())),
            vmin=0,
            vmax=2,
            interpolation="nearest",
            origin="lower",
            extent=tuple(mask.bounds[[across, down]].ravel()),
        )
        axes.yaxis.set_inverted(downwards or (view == (0, 2) and mask.direction(0) is None))
        size = 8 if case.start.point else 2
        (dots,) = axes.plot(*starts.T[[across, down]], "o", color="#d62728", ms=size, label="start")
        xlabel, ylabel = (
            ", towards ".join(filter(None, [AXIS_NAMES[axis] + unit, mask.direction(axis)]))
            for axis in (across, down)
        )
        axes.set(xlabel=xlabel, ylabel=ylabel)
    patches = [Patch(facecolor=c, edgecolor="k", label=name) for name, c in _COLOURS.items()]
    figure.legend(handles=[*patches, dots], loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"{mask.file}\n{mask.description}", parse_math=False, fontsize="medium")
    return figure
