"""A stored measurement as a series against time, or against the distance from a wall or a tip."""

import numpy as np

from rfbm_hpc.analysis.fitting import theory
from rfbm_hpc.analysis.fitting.power_law import Series
from rfbm_hpc.store.stored import Stored


def time_series(stored: Stored, name: str, sums: str) -> Series:
    group = stored.file[f"measure/{name}"]
    time = group["time"][()].astype(float)
    return Series(time, time, group[sums][()], stored.samples(name))


def last_row(stored: Stored, name: str) -> int:
    """The latest snapshot or time that has samples."""
    return int(np.flatnonzero(stored.samples(name).any(axis=0)).max(initial=0))


def distance_series(stored: Stored, name: str, insist: bool) -> Series | None:
    """Without `insist`, only of a histogram whose own axis is the distance."""
    if (distances := _distances(stored, name, insist)) is None:
        return None
    group, row = stored.file[f"measure/{name}"], last_row(stored, name)
    counts = group["batch_counts"]
    counts = counts[:, row] if stored.case.plans[name].has_step_axis else counts[()]
    samples = np.broadcast_to(stored.samples(name)[:, row, None], counts.shape)
    low, high = np.sort([distances[:-1], distances[1:]], axis=0)
    # A bin that spans the middle of an interval is not a range of distances.
    whole = np.isclose(high - low, np.diff(_edges(stored, name)), rtol=1e-3, atol=0)
    return Series(low, high, counts, samples, np.where(whole, group["volume"][()], 0.0))


def _edges(stored: Stored, name: str) -> np.ndarray:
    group = stored.file[f"measure/{name}"]
    return next(group[key][()] for key in group if key.startswith("edges"))


def _distances(stored: Stored, name: str, insist: bool) -> np.ndarray | None:
    """Of the bins' edges."""
    case = stored.case
    measure, domain = case.measures[name], case.domain
    if measure.kind in ("wall_distance", "cut"):
        return _edges(stored, name)
    if measure.kind == "radial":
        if domain.shape == "half_line" or (insist and theory.tip_half_angle(case, measure)):
            return _edges(stored, name)
        if insist and domain.shape in ("interval", "disk", "sphere", "ring"):
            return domain.farthest - _edges(stored, name)
    if measure.kind == "grid" and insist and domain.shape in ("half_line", "interval", "box"):
        axes = getattr(measure, "axes", None) or range(domain.ndim)
        if len(axes) == 1:
            (low, high), edges = domain.bounds[axes[0]], _edges(stored, name)
            return np.minimum(edges - low, high - edges)
    return None
