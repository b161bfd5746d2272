"""α of traced fibres, from how the square distance grows with the length along them.

A tracing has no clock, and its nodes are wherever the tracer put them. But a long stretch of
fractional Brownian motion has a length in proportion to its steps, so ⟨R²⟩ ~ length^α.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rfbm_hpc.analysis.fitting.power_law import jackknife_error
from rfbm_hpc.analysis.fitting.record import Fit
from rfbm_hpc.analysis.fitting.stretches import Stretches, joined, stretches_of
from rfbm_hpc.errors import InputError
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.tracings import AXON, MOST_BYTES, SOMA, Neurons, read_swc

_GRAINS = 10  # below this many, the straight lines between nodes show
_STRAIGHTS = 50  # likewise, in lengths over which a fibre is straight
_DECADE = 8  # the least high / low of the default range, if the fibres are long enough
_FEWEST_PIECES = 32  # of the longest length fitted
_FEWEST_FIBRES = 8
_MOST_GROUPS = 256
_POINTS = 12
_BENT = 0.1  # the slopes of the range's halves may differ by this
LIMITS = (
    "this is the slope of ⟨R²⟩ against length, and no proof of fractional Brownian motion: "
    "stiffness, smoothing and growth towards a target raise it, and walls lower it. It gives no sigma"
)


@dataclass
class _Curve:
    lengths: np.ndarray
    sums: np.ndarray  # of R², by group and length
    counts: np.ndarray

    def slope(self) -> tuple[float, float, float]:
        """With its jackknife error over the groups, and the amplitude."""
        x, (all_, *others) = np.log(self.lengths), self._logs()
        slope, offset = np.polyfit(x, all_, 1)
        return float(slope), jackknife_error(np.array(others) @ _weights(x)), math.exp(offset)

    def bend(self) -> tuple[float, float, float]:
        """The slopes of the lower and the upper half, and the error of their difference."""
        x, logs, half = np.log(self.lengths), self._logs(), len(self.lengths) // 2
        lower, upper = logs[:, :half] @ _weights(x[:half]), logs[:, half:] @ _weights(x[half:])
        return float(lower[0]), float(upper[0]), jackknife_error((upper - lower)[1:])

    def _logs(self) -> np.ndarray:
        """Of the mean square: over all groups, and then without each."""
        sums, counts = (
            a.sum(axis=0) - np.vstack([0 * a[0], a[self.counts.any(axis=1)]])
            for a in (self.sums, self.counts)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(sums / counts))


def _weights(x: np.ndarray) -> np.ndarray:
    return np.asarray((x - x.mean()) / ((x - x.mean()) ** 2).sum())


def swc_files(paths: Sequence[Path], measure: str | None, extrapolate: bool) -> list[Path]:
    """None if these are results. A folder without results stands for its SWC files."""

    def traced(path: Path) -> list[Path]:
        found = sorted(path.iterdir()) if path.is_dir() and not any(path.glob("*.h5")) else [path]
        return [file for file in found if file.suffix.lower() in (".swc", ".eswc")]

    each = [traced(path) for path in paths]
    if any(each) and (not all(each) or measure or extrapolate):
        raise InputError("SWC files are fitted apart from results, and take only a range")
    return [file for files in each for file in files]


def fit_fibres(paths: Sequence[Path], fit_range: Sequence[float | str] | None = None) -> Fit:
    """One fit over all these files. A fibre is a tree, however it branches."""
    warnings: list[str] = []
    cells = [_axons(path, warnings) for path in dict.fromkeys(paths)]
    fibres = joined([stretches_of(cell, through_branches=False) for cell in cells])
    if not fibres.total:
        raise InputError(f"{paths[0]}: has no fibre with a length; trace more than one node")
    given = _given(fit_range)
    low, high = given or _default_range(fibres)
    if high < _DECADE * low or fibres.longest(_FEWEST_PIECES) < high:
        through = joined([stretches_of(cell, through_branches=True) for cell in cells])
        if len(through.lengths) < len(fibres.lengths) and (
            not given or fibres.longest(_FEWEST_PIECES) < high
        ):
            fibres, (low, high) = through, given or _default_range(through)
            warnings.append(
                "the stretches between branch points are short, so each is followed into its "
                "longest branch; if fibres turn where they branch, that lowers alpha"
            )
    return _fitted(fibres, low, high, paths, warnings)


def _given(fit_range: Sequence[float | str] | None) -> tuple[float, float] | None:
    if fit_range is None:
        return None
    ends = [float(end) for end in fit_range if isinstance(end, int | float | np.number)]
    if len(ends) != len(fit_range) or len(ends) != 2 or not 0 < ends[0] < ends[1] < math.inf:
        raise InputError("the range must be two rising lengths along the fibres, above 0")
    return ends[0], ends[1]


def _axons(path: Path, warnings: list[str]) -> Neurons:
    try:
        with path.open("rb") as file:
            cell = read_swc(file.read(min(path.stat().st_size, MOST_BYTES) + 1))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ReadError as error:
        raise InputError(f"{path}: {error}") from None
    # Some programs give forks and ends the types 5 and 6, whatever they are part of.
    if (cell.types == AXON).any():
        return cell.only(np.isin(cell.types, (AXON, 5, 6)))
    warnings.append(f"{path} marks no axon (type 2), so all but its soma is used")
    return cell.only(cell.types != SOMA)


def _default_range(fibres: Stretches) -> tuple[float, float]:
    """From well above the fibres' grain, to where they are few or may feel walls."""
    spacing = fibres.spacing
    # Resampling can put many nodes on one straight line, so the nodes alone do not tell the grain.
    trials = spacing * 2 ** (np.arange(-8, 9) / 4)
    straight = next((s for s in trials if not fibres.mean_square(s) > 0.9 * s * s), trials[-1])
    longest = fibres.longest(_FEWEST_PIECES)
    low = max(_GRAINS * spacing, min(_STRAIGHTS * straight, longest / (2 * _DECADE)))
    high = _DECADE * low
    while 1.25 * high < longest and fibres.mean_square(1.25 * high) < (fibres.extent / 20) ** 2:
        high *= 1.25
    high = min(high, longest)
    return float(min(low, max(high / 4, 2 * spacing))), float(high)


def _fitted(
    fibres: Stretches, low: float, high: float, paths: Sequence[Path], warnings: list[str]
) -> Fit:
    def curve(low: float, high: float) -> _Curve | None:
        lengths = np.geomspace(low, high, _POINTS)
        sums, counts = np.array([fibres.squares(s, groups) for s in lengths]).transpose(1, 2, 0)
        return _Curve(lengths, sums, counts) if low < high and sums.any(axis=0).all() else None

    trees = len(np.unique(fibres.trees[fibres.lengths > low]))
    groups = min(trees, _MOST_GROUPS) if trees >= _FEWEST_FIBRES else 0
    exponent = error = amplitude = shift = math.nan
    if high > 0 and (found := curve(low, high)):
        exponent, error, amplitude = found.slope()
        moved = [curve(low * a, high * b) for a, b in ((0.5, 1), (2, 1), (1, 0.5), (1, 2))]
        shift = max((abs(one.slope()[0] - exponent) for one in moved if one), default=math.nan)
        warnings += _doubts(fibres, found, trees)
    else:
        warnings.append(
            f"no room for a fit: the longest stretch is {fibres.lengths.max():.3g}, with nodes "
            f"{fibres.spacing:.3g} apart; trace longer fibres or more of them, or give a range"
        )
    return Fit(
        file=", ".join(map(str, paths[:3])) + f" and {len(paths) - 3} more" * (len(paths) > 3),
        case=None,
        measure=f"{trees} fibre{'s' * (trees != 1)}",
        kind="swc",
        symbol="alpha",
        against="length",
        exponent=exponent,
        error=error,
        range=(low, high),
        theory=None,
        amplitude=amplitude,
        range_shift=shift,
        systematic=shift,
        points=_POINTS * math.isfinite(exponent),
        warnings=tuple(warnings),
    )


def _doubts(fibres: Stretches, curve: _Curve, trees: int) -> list[str]:
    found, (low, high) = [], curve.lengths[[0, -1]]
    lower, upper, error = curve.bend()
    if abs(upper - lower) > max(_BENT, 3 * np.nan_to_num(error)):
        found.append(
            f"no single power law: the slope goes from {lower:.2f} in the lower half of the range "
            f"to {upper:.2f} in the upper"
        )
    if high < 0.99 * _DECADE * low:
        found.append(f"the range spans only a factor of {high / low:.2g}; trace longer fibres")
    if low < 0.99 * _GRAINS * fibres.spacing:
        found.append(
            f"the range begins within {_GRAINS} nodes, where the lines between them raise the slope"
        )
    if trees < _FEWEST_FIBRES:
        found.append(
            f"an error over fibres needs {_FEWEST_FIBRES} and there {'is' if trees == 1 else 'are'} "
            f"{trees}; this one is over parts of them, and may be too small"
        )
    if math.sqrt(fibres.mean_square(high)) > fibres.extent / 8 and fibres.fill_their_box:
        found.append("the fibres are confined at these lengths, which lowers the slope")
    return found
