"""What the user can choose about figures, and the checks of those choices."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rfbm_hpc.analysis.regions import Selection
from rfbm_hpc.errors import InputError
from rfbm_hpc.schema import AXIS_NAMES, axis_number

_PER_INCH = {"in": 1.0, "cm": 2.54, "mm": 25.4}
_MOST_SECTIONS, _MOST_BINNING = 240, 1000


@dataclass(frozen=True)
class Options:
    """The checked options of `plot`.

    Attributes
    ----------
    measures
        The names of the measurements to draw. If it is empty, all are drawn.
    fit_range, range_is_of_times
        The range of the fits, and whether it holds steps instead of distances.
    optical, beta, mean_grey
        Whether grids are also shown as exp(−β·probability). Either β is given, or the mean grey level
        from 0 to 1 that determines it, or neither.
    slices
        The positions at which a grid over three or more axes is cut, by the name of the axis.
    thickness
        The thickness of those sections. By default they are one cell thick, or thicker if sparse.
    binning
        The cells of a map are averaged in squares of this side. By default only sparse ones are.
    selection, outlines
        The structures that regions are summed to, and whether maps show their borders.
    size
        The figure's width in inches, and perhaps its height. It is empty for the default size.
    title
        Whether titles describe the runs. Their warnings are shown in any case.
    """

    measures: tuple[str, ...] = ()
    fit_range: Sequence[float | str] | None = None
    range_is_of_times: bool = False
    optical: bool = False
    beta: float | None = None
    mean_grey: float | None = None
    slices: dict[str, tuple[float, ...]] = field(default_factory=dict)
    thickness: float | None = None
    binning: int | None = None
    selection: Selection = field(default_factory=Selection)
    outlines: bool = False
    size: tuple[float, ...] = ()
    title: bool = True

    @property
    def is_series(self) -> bool:
        """Whether several sections were asked for along one axis."""
        return any(len(positions) > 1 for positions in self.slices.values())

    @property
    def compact(self) -> bool:
        """Whether the figure is as narrow as a journal's column, and so needs smaller fonts."""
        return bool(self.size) and self.size[0] < 5


def checked(
    measure: str | Sequence[str] | None,
    fit_range: Sequence[float | str] | None,
    optical_density: bool | float | str,
    mean_grey: float | None,
    slices: Mapping[Any, Any] | None,
    size: Any,
    title: bool,
    *,
    thickness: Any,
    binning: Any,
    selection: Selection,
    outlines: bool,
) -> Options:
    """Turn the arguments of `rfbm_hpc.plot` into `Options`, or raise InputError."""
    beta = None
    if not isinstance(optical_density, bool):
        beta = _number("--optical-density", optical_density)
        if beta <= 0:
            raise InputError(f"--optical-density {beta:g}: β must be above 0")
    if mean_grey is not None:
        if beta is not None:
            raise InputError("--mean-grey chooses β; give it or the BETA of --optical-density")
        grey = _number("--mean-grey", mean_grey)
        if not 0 < grey < 255 or grey == 1:
            raise InputError(
                f"--mean-grey {grey:g}: must lie between 0 (black) and 1 (white), or be an 8-bit "
                f"level between 1 and 255"
            )
        mean_grey = grey if grey < 1 else grey / 255
    places: dict[str, tuple[float, ...]] = {}
    for axis, at in (slices or {}).items():
        try:
            name = AXIS_NAMES[axis_number(axis)]
        except ValueError:
            raise InputError(
                f"--slice {axis}: write an axis and a position, such as z=10"
            ) from None
        places[name] = tuple(dict.fromkeys([*places.get(name, ()), *_positions(name, at)]))
    if math.prod(map(len, places.values())) > _MOST_SECTIONS:
        raise InputError(f"--slice: ask for up to {_MOST_SECTIONS} sections at once")
    if thickness is not None and not (thickness := _number("--thickness", thickness)) > 0:
        raise InputError(f"--thickness {thickness:g}: must be above 0")
    if binning is not None and _number("--bin", binning) not in range(1, _MOST_BINNING + 1):
        raise InputError(f"--bin {binning}: must be a whole number from 1 to {_MOST_BINNING}")
    return Options(
        measures=(measure,) if isinstance(measure, str) else tuple(dict.fromkeys(measure or ())),
        fit_range=fit_range,
        optical=optical_density is not False or mean_grey is not None,
        beta=beta,
        mean_grey=mean_grey,
        slices=places,
        thickness=thickness,
        binning=None if binning is None else int(float(binning)),
        selection=selection,
        outlines=bool(outlines),
        size=() if size is None else _inches(size),
        title=title,
    )


def _positions(axis: str, given: Any) -> list[float]:
    """Parse positions: a number, a list, or a text such as "10,20" or "FIRST:LAST:STEP"."""
    option, found = f"--slice {axis}", list[float]()
    for item in np.array(given, object).ravel()[: _MOST_SECTIONS + 1].tolist() or [""]:
        for part in item.split(",") if isinstance(item, str) else [item]:
            if len(ends := str(part).split(":")) == 1:
                found.append(_number(option, part))
                continue
            first, last, step, *_ = (*(_number(option, end) for end in ends), 0)
            if len(ends) != 3 or not step or not 0 <= (last - first) / step < _MOST_SECTIONS:
                raise InputError(
                    f"{option}={part}: write FIRST:LAST:STEP for up to {_MOST_SECTIONS} sections"
                )
            found += [first + n * step for n in range(int((last - first) / step + 1e-9) + 1)]
    return found


def _inches(size: Any) -> tuple[float, ...]:
    """Parse a size such as 3.4, (3.4, 2.6), "3.4x2.6" or "86mm"."""
    sides, per_inch = size, 1.0
    if isinstance(size, str):
        unit = next((unit for unit in _PER_INCH if size.lower().endswith(unit)), "in")
        sides = re.split(r"\s*[x×, ]\s*", size.lower().replace(unit, "").strip())
        per_inch = _PER_INCH[unit]
    found = [_number("--size", side) / per_inch for side in np.atleast_1d(np.array(sides, object))]
    if len(found) not in (1, 2) or not 2 <= found[0] <= 40 or not 1.5 <= found[-1] <= 40:
        raise InputError(
            f"--size {size}: give a width from 2 to 40 inches and perhaps a height from 1.5, such "
            f"as 3.4, 3.4x2.6 or 86mm"
        )
    return tuple(found)


def _number(option: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{option}: {value!r} is not a finite number")
    return number
