"""A stored measurement as a series against time, or against the distance from a wall or a tip."""

import numpy as np

from rfbm_hpc.analysis.fitting.power_law import Series
from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.measures.base import Law


def time_series(item: Measurement, sums: str) -> Series:
    time = item["time"].astype(float)
    return Series(time, time, item.view.sign * item[sums], item["batch_samples"])


def distance_series(item: Measurement, law: Law) -> Series:
    edges, row, counts = item.edges, item.last_row, item.group[law.sums]
    counts = counts[:, row] if item.has_snapshots else counts[()]
    samples = np.broadcast_to(item.stored.samples(item.name)[:, row, None], counts.shape)
    sides = zip((1, -1), law.ends, strict=True)
    distances = np.min([sign * (edges - end) for sign, end in sides if end is not None], axis=0)
    low, high = np.sort([distances[:-1], distances[1:]], axis=0)
    # A bin that spans the middle of an interval is not a range of distances.
    whole = np.isclose(high - low, np.diff(edges), rtol=1e-3, atol=0)
    return Series(low, high, counts, samples, np.where(whole, item["volume"], 0.0))
