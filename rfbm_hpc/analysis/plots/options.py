"""What the user can choose about figures, and the checks of those choices."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rfbm_hpc.errors import InputError
from rfbm_hpc.schema import AXIS_NAMES, axis_number

_PER_INCH = {"in": 1.0, "cm": 2.54, "mm": 25.4}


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
        Where a grid over three or more axes is cut, by the name of the axis.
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
    slices: dict[str, float] = field(default_factory=dict)
    size: tuple[float, ...] = ()
    title: bool = True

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
) -> Options:
    """Turn the arguments of `rfbm_hpc.plot` into `Options`, or raise InputError."""
    beta = (
        None if isinstance(optical_density, bool) else _number("--optical-density", optical_density)
    )
    if beta is not None and beta <= 0:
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
    places = {}
    for axis, at in (slices or {}).items():
        try:
            name = AXIS_NAMES[axis_number(axis)]
        except ValueError:
            raise InputError(
                f"--slice {axis}: write an axis and a position, such as z=10"
            ) from None
        places[name] = _number(f"--slice {name}", at)
    return Options(
        measures=(measure,) if isinstance(measure, str) else tuple(dict.fromkeys(measure or ())),
        fit_range=fit_range,
        optical=optical_density is not False or mean_grey is not None,
        beta=beta,
        mean_grey=mean_grey,
        slices=places,
        size=() if size is None else _inches(size),
        title=title,
    )


def _inches(size: Any) -> tuple[float, ...]:
    """Parse a size such as 3.4, (3.4, 2.6), "3.4x2.6" or "86mm"."""
    sides, per_inch = size, 1.0
    if isinstance(size, str):
        unit = next((unit for unit in _PER_INCH if size.lower().endswith(unit)), "in")
        sides, per_inch = (
            re.split(r"\s*[x×, ]\s*", size.lower().replace(unit, "").strip()),
            _PER_INCH[unit],
        )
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
