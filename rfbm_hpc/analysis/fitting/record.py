"""The `Fit` that users receive, and its forms as text, as a table and as CSV."""

import csv
import dataclasses
import io
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from rfbm_hpc.analysis.output import as_cell
from rfbm_hpc.analysis.sweeps import given_name, short_names
from rfbm_hpc.deck.sweep import written

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True)
class Fit:
    """A fitted power law, amplitude·x^exponent, where x is a distance or a time.

    Quote `exponent` ± `combined_error`. The exponent is NaN if the data do not fix it or if it is
    withheld, and `warnings` then says why.

    Attributes
    ----------
    file, case, measure, kind
        The result file, the name of its case, and the name and kind of the measurement.
    exponent, error
        The slope on log-log axes, and its statistical standard error.
    systematic
        The error that comes from the finite size, the range and the tolerance.
    range, points
        The range of x that was fitted, and the number of bins or times in it.
    range_shift
        The most that the exponent moves if one end of the range is halved or doubled.
    theory
        The known or conjectured exponent, if there is one.
    warnings
        Reasons to doubt the fit.
    withheld
        The warning because of which the exponent is not given; otherwise empty.
    plateau, plateau_error, plateau_start
        The stationary ⟨|x|²⟩ of `moments`, its error, and the time from which it is averaged.
    plateau_theory, mean_time_theory
        What theory gives for the plateau and for the mean time to leave, if they are known.
    scaled_plateau, scaled_plateau_error
        The plateau over the square of the domain's length or radius, which the paper calls A.
    crossover_time
        The time at which a free walk's mean square reaches the stationary one.
    values
        The values that the case and the sweep set, by dotted key.
    symbol, against
        The name of the exponent, and what x is.
    mean_time, mean_time_so_far, survivors
        Only for `exits`, which has no exponent: the mean time to leave, which is NaN while survivors
        could move it; the mean over those that have left; and the share that has not. Each has a
        standard error, such as `mean_time_error`.
    walls
        Only for `exits`: the `share`, `mean_time` and `mean_time_so_far` of each wall that has
        absorbed particles, with their errors, by the wall's name.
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
    range_shift: float
    points: int
    warnings: tuple[str, ...]
    plateau: float | None = None
    plateau_error: float | None = None
    scaled_plateau: float | None = None
    scaled_plateau_error: float | None = None
    crossover_time: float | None = None
    systematic: float = math.nan
    values: dict[str, Any] = dataclasses.field(default_factory=dict, hash=False)
    symbol: str = "kappa"
    against: str = "distance"
    plateau_start: float | None = None
    withheld: str = ""
    mean_time: float | None = None
    mean_time_error: float | None = None
    mean_time_so_far: float | None = None
    mean_time_so_far_error: float | None = None
    survivors: float | None = None
    survivors_error: float | None = None
    walls: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict, hash=False)
    plateau_theory: float | None = None
    mean_time_theory: float | None = None

    @property
    def where(self) -> str:
        """The file, with the name of its case unless the file's name says that."""
        if not self.case or self.case in self.file:
            return self.file
        return f"{self.file} ({self.case})"

    @property
    def combined_error(self) -> float:
        """The statistical and the systematic error, added in quadrature. This is the one to quote."""
        return math.hypot(self.error, 0 if math.isnan(self.systematic) else self.systematic)

    def withholding(self, reason: str) -> Self:
        """Return this fit without its exponent, and without the numbers that follow from that."""
        blank: Any = dict.fromkeys(
            ("exponent", "error", "systematic", "amplitude", "range_shift"), math.nan
        )
        return dataclasses.replace(self, withheld=reason, **blank)

    def as_dict(self) -> dict[str, Any]:
        """Return the fields for JSON, with None for NaN.

        Only a fit of α has the fields of the plateau, and only one of `exits` those of the exits.
        """
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        absent = ("plateau", "scaled_plateau", "crossover") * (self.symbol != "alpha")
        absent += ("mean_time", "survivors", "walls") * (self.survivors is None)
        kept = {name: value for name, value in fields.items() if not name.startswith(absent)}
        return dict(as_json({**kept, "combined_error": self.combined_error}))


class Fits(list[Fit]):
    """A list of fits that can also become a table."""

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a pandas table with a row for each fit, and the swept keys as its first columns.

        Those are named as in `rfbm_hpc.combine`, such as "alpha". A missing number is NaN.
        """
        import pandas

        rows, keys = _rows(self), _swept_keys(self)
        table = pandas.DataFrame(rows)
        numbers = [name for name in table if name != "case" and table[name].isna().all()]
        table = table.astype(dict.fromkeys(numbers, float))
        return table.rename(columns=short_names(keys, set(table) - set(keys)))


def as_json(value: Any) -> Any:
    """Return a copy of nested data that JSON can hold, with None for each NaN or infinity."""
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def with_error(value: float, error: float | None) -> str:
    """Format "value ± error", rounded to two digits of the error."""
    if not (error and 0 < error < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    power = math.floor(math.log10(max(abs(value), error)))
    power = 0 if -4 < power < 5 else power
    digits = 1 - math.floor(math.log10(error) - power)
    text = " ± ".join(
        f"{round(x / 10.0**power, digits):.{max(digits, 0)}f}" for x in (value, error)
    )
    return f"({text})e{power}" if power else text


def described(fits: Sequence[Fit]) -> str:
    """Describe the fits of one result, with a line for each measurement."""
    width, lines = max(len(fit.measure) for fit in fits), [fits[0].where]
    for fit in fits:
        cells = _cells(fit)
        named = ("theory", "statistical", "systematic", "survivors")
        parts = [cells["fit"], *(f"{key} {cells[key]}" for key in named if cells[key])]
        parts.append(cells["range"])
        if math.isfinite(fit.range_shift):
            parts.append(f"moves by {fit.range_shift:.3f} with the range")
        lines.append(f"  {fit.measure:{width}}  {'; '.join(filter(None, parts))}")
        for wall in fit.walls:
            share, time = cells[f"{wall}: share"], cells[f"{wall}: mean time"]
            lines.append(f"  {'':{width}}  {wall}: share {share}; mean time {time}")
        if fit.plateau is not None:
            parts = [f"{key} = {cells[key]}" for key in ("plateau", "in theory", "A") if cells[key]]
            lines.append(f"  {'':{width}}  {'; '.join(parts)}; crossover time {cells['crossover']}")
    return "\n".join(lines)


def table(fits: Sequence[Fit]) -> str:
    """Format the fits of several results as a table, sorted by measurement, without empty columns."""
    measures = list(dict.fromkeys(fit.measure for fit in fits))
    rows = [
        {**{k: _short(v) for k, v in keys.items()}, "measure": fit.measure} | _cells(fit)
        for fit, keys in sorted(
            zip(fits, _identities(fits), strict=True),
            key=lambda row: measures.index(row[0].measure),
        )
    ]
    headings = dict.fromkeys(key for row in rows for key in row if any(r.get(key) for r in rows))
    columns = [[key, *(row.get(key, "") for row in rows)] for key in headings]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def as_csv(fits: Sequence[Fit]) -> str:
    """Format fits as CSV, with all digits and a column for each swept key."""
    rows = [
        {k: as_cell(written(v) if isinstance(v, list | dict) else v) for k, v in row.items()}
        for row in _rows(fits)
    ]
    names = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text := io.StringIO(), names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _swept_keys(fits: Sequence[Fit]) -> list[str]:
    return list(dict.fromkeys(key for fit in fits for key in fit.values))


def _rows(fits: Sequence[Fit]) -> list[dict[str, Any]]:
    """Return a flat row for each fit. A wall's numbers get columns such as "left_share"."""
    keys, rows = _swept_keys(fits), []
    for fit in fits:
        fields = fit.as_dict()
        values, (low, high) = fields.pop("values"), fields.pop("range")
        values = {k: v[0] if isinstance(v, list) and len(v) == 1 else v for k, v in values.items()}
        fields |= {"range_low": low, "range_high": high, "warnings": "; ".join(fit.warnings)}
        for wall, numbers in fields.pop("walls", {}).items():
            fields |= {f"{wall}_{name}": value for name, value in numbers.items()}
        rows.append({key: values.get(key) for key in keys} | fields)
    return rows


def _identities(fits: Sequence[Fit]) -> list[dict[str, Any]]:
    """Return, for each fit, the fewest columns that tell its row from the others.

    The case's name and the swept physical keys are tried first, then the keys of the run and its
    measurements too, and at last the name of the file.
    """
    every, names = _swept_keys(fits), [given_name(fit.case) for fit in fits]
    for keys in ([key for key in every if not key.startswith(("run.", "measure."))], every):
        rows = [
            {"case": name} | {key: fit.values.get(key) for key in keys}
            for name, fit in zip(names, fits, strict=True)
        ]
        if len({(str(row), fit.measure) for row, fit in zip(rows, fits, strict=True)}) == len(fits):
            return rows
    return [{"file": fit.file, **row} for row, fit in zip(rows, fits, strict=True)]


def _short(value: Any) -> str:
    text = "" if value is None else written(value)
    return f"{value:g}" if type(value) is float and float(f"{value:g}") == value else text


def _cells(fit: Fit) -> dict[str, str]:
    """Format the numbers of a fit, by the heading of their column."""

    def estimate(value: float | None, error: float | None) -> str:
        return "" if value is None else with_error(value, error)

    ranged = not math.isnan(fit.range[0])  # the exponent solver has no range
    found, none = math.isfinite(fit.exponent), "withheld" if fit.withheld else "no fit"
    cells = {
        "fit": f"{fit.symbol} = {with_error(fit.exponent, fit.combined_error)}" if found else none,
        "statistical": f"{fit.error:.2g}" * math.isfinite(fit.error + fit.systematic),
        "systematic": f"{fit.systematic:.2g}" * math.isfinite(fit.systematic),
        "theory": f"{fit.theory:.3f}" if found and fit.theory is not None else "",
        "range": "{} {:.3g} to {:.3g}".format(fit.against, *fit.range) * (found and ranged),
        "plateau": estimate(fit.plateau, fit.plateau_error),
        "in theory": "" if fit.plateau_theory is None else f"{fit.plateau_theory:.5g}",
        "A": estimate(fit.scaled_plateau, fit.scaled_plateau_error),
        "crossover": "" if fit.crossover_time is None else f"{fit.crossover_time:.3g}",
        "survivors": f"{100 * fit.survivors:.3g}%" if fit.survivors else "",
    }
    if fit.mean_time_theory is not None:
        cells["theory"] = f"{fit.mean_time_theory:.4g}"
    if fit.survivors is not None:
        time = _mean_time(vars(fit))
        relation = "" if time.startswith("≥") else "= "
        cells["fit"] = f"mean time {relation}{time}" if fit.walls else "no exits"
    for wall, numbers in fit.walls.items():
        share, error = numbers["share"], numbers["share_error"]
        bound = "≥ " if fit.survivors and not fit.survivors <= error else ""
        cells[f"{wall}: share"] = bound + with_error(share, error)
        cells[f"{wall}: mean time"] = _mean_time(numbers)
    return cells


def _mean_time(numbers: Mapping[str, Any]) -> str:
    """Format a mean exit time, or its lower bound if it is withheld."""
    if math.isnan(numbers["mean_time"]):
        return "≥ " + with_error(numbers["mean_time_so_far"], numbers["mean_time_so_far_error"])
    return with_error(numbers["mean_time"], numbers["mean_time_error"])
