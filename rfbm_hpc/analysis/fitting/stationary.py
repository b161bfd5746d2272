"""The plateau of the mean square, and whether a window lies in it."""

import math
from typing import Any

import numpy as np

from rfbm_hpc.analysis.fitting.power_law import Series
from rfbm_hpc.analysis.fitting.power_law import jackknife
from rfbm_hpc.analysis.measurement import time_series
from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.deck import scales

_WELL_SETTLED = 8  # crossover times


def plateau(item: Measurement) -> tuple[dict[str, Any], list[str]]:
    """A fit's fields that describe the plateau, and warnings about them."""
    case = item.case
    if (settling := scales.settling_steps(case)) is None:
        return {}, []
    last = item.window(item.last_row)[1]
    late = (scales.settled_step(case) or 0) if case.dynamics else 0  # a memory fades slowly
    first, dt = min(max(_WELL_SETTLED * settling, late), last / 2), case.noise.dt
    squares, displacements = (
        time_series(item, f"batch_sum_{quantity}").within(first * dt, math.inf)
        for quantity in ("mean_square", "displacement_square")
    )
    if first < settling or not squares:
        return {}, [f"no plateau: the crossover takes about {settling:.2g} steps, the run {last:,}"]
    level, error = _level(squares)
    per_axis = math.sqrt(_level(displacements)[0] / case.domain.ndim)
    fields = {
        "plateau": level,
        "plateau_error": error,
        "crossover_time": scales.steps_to_cover(case, per_axis) * dt,
    }
    if math.isfinite(size := case.domain.size) and not case.domain.arbitrary_origin:
        fields.update(scaled_plateau=level / size**2, scaled_plateau_error=error / size**2)
    return fields, unsettled(item, first, last)


def _level(series: Series) -> tuple[float, float]:
    return jackknife(lambda means: float(means.mean()), series.sums, series.samples)


def unsettled(item: Measurement, first: float, last: float) -> list[str]:
    """A warning, if the density is still on its way to a stationary one between these steps."""
    case = item.case
    if (settled := scales.settled_step(case)) is None:
        return []
    if warning := scales.too_early(case, first, last):
        return [warning]
    first = max(first, settled)
    for other in item.others():
        if other.view.form == "spread":
            squares = time_series(other, "batch_sum_mean_square")
            squares = squares.within(first * case.noise.dt, last * case.noise.dt)
            if len(squares) < 2:
                continue
            change, error = jackknife(_change, squares.sums, squares.samples)
            if abs(change) > 4 * error:
                return [
                    f"not stationary yet: the mean square changes by {change:+.1%} ± {error:.1%} "
                    f"after step {first:,.0f}; run more steps"
                ]
    return []


def _change(means: np.ndarray) -> float:
    half = len(means) // 2
    return float(means[half:].mean() / means[:half].mean() - 1)
