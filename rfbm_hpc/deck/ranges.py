"""Default ranges of histograms that hold the samples, wherever a force takes them.

A measurement's own default range allows for the domain and for a potential about the origin. Where
a force might take the samples elsewhere, the pilot looks, and a range that misses them is replaced.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.choices import Choices
from rfbm_hpc.model.system import System
from rfbm_hpc.model.walls import ALIVE
from rfbm_hpc.schema import AXIS_NAMES
from rfbm_hpc.stepping.pilot import LONGEST, SEED, pilot_noise, pilot_walk, with_time_step

_PARTICLES = 512
_COARSER = 8
_TAIL = 1e-4  # the share of the pilot's samples that is ignored at each end
# Those ends are moved out from the median by the first factor to judge a range, and by the second
# to choose one. That allows for the rarer samples of a longer run.
_NEEDED, _CHOSEN = 1.25, 1.5
_MOST_ROWS = 16


class _Level(NamedTuple):
    stride: int  # the run's steps in one step of this walk
    positions: np.ndarray  # particle × (1 + step) × axis


def default_ranges(case: Case) -> Choices:
    """Return a `range` for each measurement whose default would miss its samples."""
    names = [name for name in case.measures if _may_miss_samples(case, name)]
    if not names:
        return {}
    levels = list(_levels(case.system, case.run.steps))
    choices: dict[tuple[str, ...], Any] = {}
    for name in names if levels else ():
        for key, value in _FINDERS[case.measures[name].kind](case, name, levels).items():
            choices["measure", name, key] = value
    return choices


def _may_miss_samples(case: Case, name: str) -> bool:
    table = case.measures[name]
    if table.kind not in _FINDERS or table.given("range", "edges"):
        return False
    held_by_walls = math.isfinite(case.domain.farthest) and not case.wall.soft
    pushed = case.force.varies or case.system.interacts
    return pushed and (table.kind == "displacements" or not held_by_walls)


def _levels(system: System, steps: int) -> Iterator[_Level]:
    """Yield walks with ever longer time steps, until one covers the run.

    A walk that disagrees with the one before has steps that are longer than the time in which the
    force acts. The density has then settled long before the end of the walk before.
    """
    starts, stride, before = system.start.points(system.domain, SEED, 0, _PARTICLES), 1, None
    while True:
        length = min(-(-steps // stride), LONGEST)
        noise = pilot_noise(with_time_step(system, stride), _PARTICLES, length)
        walk = pilot_walk(system, starts, noise, stride)
        if walk.fate != ALIVE or (before is not None and not _agree(before, walk.positions)):
            return
        yield _Level(stride, walk.positions)
        if stride * length >= steps:
            return
        stride, before = stride * _COARSER, walk.positions


def _agree(finer: np.ndarray, coarser: np.ndarray) -> bool:
    """Return whether two walks have about the same cloud at the end of the finer one."""
    clouds = [_present(finer[:, -1]), _present(coarser[:, LONGEST // _COARSER])]
    if min(map(len, clouds)) < 20:
        return False
    first, second = (cloud.var(axis=0).sum() for cloud in clouds)
    apart = ((clouds[0].mean(axis=0) - clouds[1].mean(axis=0)) ** 2).sum()
    travelled = ((clouds[0].mean(axis=0) - finer[:, 0].mean(axis=0)) ** 2).sum()
    return bool(first / 2 < second < 2 * first and apart < max(first, travelled / 100))


def _present(points: np.ndarray) -> np.ndarray:
    """Return the positions as points × axes, without those of absorbed particles."""
    points = points.reshape(-1, points.shape[-1])
    return points[np.isfinite(points[:, 0])]


def _samples(case: Case, name: str, levels: list[_Level]) -> Iterator[np.ndarray]:
    """Yield the pilot's positions, points × axes, for each of some of a measurement's windows."""
    rows, last = case.plans[name].rows, levels[-1]
    for row in np.unique(np.linspace(0, len(rows.stop) - 1, _MOST_ROWS).astype(int)):
        first, stop = max(int(rows.start[row]), -1) + 1, int(rows.stop[row])
        stride, positions = next(
            (level for level in levels if level.stride * (level.positions.shape[1] - 1) >= stop),
            last,
        )
        settled = (positions.shape[1] - 1) // 2 if stop > stride * positions.shape[1] else stop
        yield _present(positions[:, min(first // stride, settled) : -(-stop // stride) + 1])


def _span(samples: Iterator[np.ndarray], factor: float) -> tuple[float, float]:
    """Return the range that holds every set of values, widened about its median by this factor."""
    low, high = math.inf, -math.inf
    for values in filter(len, samples):
        least, middle, most = np.quantile(values, [_TAIL, 0.5, 1 - _TAIL])
        low = min(low, middle - factor * (middle - least))
        high = max(high, middle + factor * (most - middle))
    return float(low), float(high)


def _rounded(low: float, high: float, least_width: float) -> list[float]:
    """Round outwards to two digits of the width, so that other platforms choose the same."""
    unit = 10.0 ** (math.floor(math.log10(max(high - low, least_width))) - 1)
    ends = math.floor(low / unit), max(math.ceil(high / unit), math.floor(low / unit) + 1)
    return [float(f"{end * unit:.14g}") for end in ends]


def _grid(case: Case, name: str, levels: list[_Level]) -> dict[str, Any]:
    """Return a grid's `range`, moved along each axis on which it misses samples, or nothing."""
    table: Any = case.measures[name]
    samples, ranges, missed = list(_samples(case, name, levels)), [], False
    for axis in table.axes or range(case.domain.ndim):
        edges = _edges(case, name, f"edges_{AXIS_NAMES[axis]}")
        limits = [-math.inf, math.inf] if case.wall.soft else case.domain.bounds[axis]
        (low, high), chosen = (
            np.clip(_span((points[:, axis] for points in samples), factor), *limits)
            for factor in (_NEEDED, _CHOSEN)
        )
        if low > high or (edges[0] <= low and high <= edges[-1]):
            ranges.append([float(edges[0]), float(edges[-1])])
        else:
            ends = np.array(_rounded(chosen[0], chosen[1], case.system.step_size))
            ranges.append(np.clip(ends, *limits).tolist())
            missed = True
    return {"range": ranges} if missed else {}


def _radial(case: Case, name: str, levels: list[_Level]) -> dict[str, Any]:
    radii = [np.linalg.norm(points, axis=1) for points in _samples(case, name, levels)]
    return _reaching(case, name, _span(iter(radii), _NEEDED)[1], _span(iter(radii), _CHOSEN)[1])


def _displacements(case: Case, name: str, levels: list[_Level]) -> dict[str, Any]:
    table: Any = case.measures[name]
    longest, sizes = max(table.lags or [case.run.steps]), []
    for stride, positions in levels:
        x = positions[..., table.axis]
        reach = min(-(-longest // stride), x.shape[1] - 1)
        if stride <= longest:
            for lag in {reach, *(2**power for power in range(reach.bit_length()))}:
                sizes.append(_present(np.abs(x[:, lag:] - x[:, :-lag])[..., None])[:, 0])
    needed = min(_span(iter(sizes), _NEEDED)[1], np.ptp(case.domain.unwrapped_bounds[table.axis]))
    return _reaching(case, name, needed, _span(iter(sizes), _CHOSEN)[1])


def _reaching(case: Case, name: str, needed: float, chosen: float) -> dict[str, Any]:
    """Return the keys that take a measurement's bins as far as `chosen`, if they end too early."""
    edges = _edges(case, name, "edges")
    if needed <= edges[-1]:
        return {}
    high, widths = _rounded(0, chosen, case.system.step_size)[1], np.diff(edges)
    if np.allclose(widths, widths[0], rtol=1e-6, atol=0):
        return {"range": [-high if edges[0] < 0 else 0.0, high]}
    return {"range": [float(edges[edges > 0][0]), high], "spacing": "log"}


def _edges(case: Case, name: str, dataset: str) -> np.ndarray:
    return case.plans[name].layout.scales[dataset]


_FINDERS = {"grid": _grid, "trail": _grid, "radial": _radial, "displacements": _displacements}
