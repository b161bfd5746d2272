"""What a fit reports."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any


@dataclasses.dataclass(frozen=True)
class Fit:
    """The curve amplitude·x^exponent, where x is what `against` says.

    The exponent is NaN where the data do not fix it; the warnings then say why.
    """

    file: str
    case: str | None
    measure: str
    kind: str
    exponent: float
    error: float
    range: tuple[float, float]
    theory: float | None
    amplitude: float
    range_shift: float  # the most that the exponent moves if an end is halved or doubled
    points: int
    warnings: tuple[str, ...]
    plateau: float | None = None  # the stationary ⟨|x|²⟩
    plateau_error: float | None = None
    scaled_plateau: float | None = None  # A: the plateau over the square of the domain's size
    scaled_plateau_error: float | None = None
    crossover_time: float | None = None
    systematic: float = math.nan  # the error from the finite size, the range and the tolerance
    values: dict[str, Any] = dataclasses.field(default_factory=dict, hash=False)  # the swept ones
    symbol: str = "kappa"  # of the exponent
    against: str = "distance"  # or "time"

    def as_dict(self) -> dict[str, Any]:
        """As JSON can hold it: None for NaN, and the plateau's fields for a mean square only."""
        return {
            field.name: as_json(getattr(self, field.name))
            for field in dataclasses.fields(self)
            if self.symbol == "alpha" or field.default is not None
        }


def as_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def with_error(value: float, error: float | None) -> str:
    """Rounded to two digits of the error."""
    if not (error and 0 < error < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    power = math.floor(math.log10(max(abs(value), error)))
    power = 0 if -4 < power < 5 else power
    digits = max(1 - math.floor(math.log10(error) - power), 0)
    text = f"{value / 10.0**power:.{digits}f} ± {error / 10.0**power:.{digits}f}"
    return f"({text})e{power}" if power else text
