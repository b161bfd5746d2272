"""Fits as text: lines for one result, a table for several, and CSV."""

import csv
import io
import math
from collections.abc import Sequence
from typing import Any

from rfbm_hpc.analysis.export import as_cell
from rfbm_hpc.analysis.fitting.record import Fit, with_error
from rfbm_hpc.deck.sweep import written


def described(fits: Sequence[Fit]) -> str:
    """Of one result."""
    width, lines = max(len(fit.measure) for fit in fits), [fits[0].file]
    for fit in fits:
        cells = _cells(fit)
        parts = [cells["fit"], *(f"{k} {cells[k]}" for k in ("theory", "systematic") if cells[k])]
        parts.append(cells["range"])
        if math.isfinite(fit.range_shift):
            parts.append(f"moves by {fit.range_shift:.3f} with the range")
        lines.append(f"  {fit.measure:{width}}  {'; '.join(filter(None, parts))}")
        if fit.plateau is not None:
            parts = [f"{key} = {cells[key]}" for key in ("plateau", "A") if cells[key]]
            lines.append(f"  {'':{width}}  {'; '.join(parts)}; crossover time {cells['crossover']}")
    return "\n".join(lines)


def table(fits: Sequence[Fit]) -> str:
    """The rows of a measurement stand together. Empty columns are left out."""
    measures = list(dict.fromkeys(fit.measure for fit in fits))
    rows = [
        {**{k: _short(v) for k, v in keys.items()}, "measure": fit.measure} | _cells(fit)
        for fit, keys in sorted(
            zip(fits, _identities(fits), strict=True),
            key=lambda row: measures.index(row[0].measure),
        )
    ]
    columns = [[key, *(row[key] for row in rows)] for key in rows[0] if any(r[key] for r in rows)]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def as_csv(fits: Sequence[Fit]) -> str:
    """With every digit, and every swept value."""
    keys, rows = dict.fromkeys(key for fit in fits for key in fit.values), []
    for fit in fits:
        fields = fit.as_dict()
        values, (low, high) = fields.pop("values"), fields.pop("range")
        fields |= {"range_low": low, "range_high": high, "warnings": "; ".join(fit.warnings)}
        row = {key: values.get(key) for key in keys} | fields
        rows.append(
            {k: as_cell(written(v) if isinstance(v, list | dict) else v) for k, v in row.items()}
        )
    names = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text := io.StringIO(), names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _identities(fits: Sequence[Fit]) -> list[dict[str, Any]]:
    """The swept values, without the effort if the rest tell the rows apart; else the files too."""
    every = list(dict.fromkeys(key for fit in fits for key in fit.values))
    for keys in ([key for key in every if not key.startswith(("run.", "measure."))], every):
        rows = [{key: fit.values.get(key) for key in keys} for fit in fits]
        if len({(str(row), fit.measure) for row, fit in zip(rows, fits, strict=True)}) == len(fits):
            return rows
    return [{"file": fit.file, **row} for row, fit in zip(rows, fits, strict=True)]


def _short(value: Any) -> str:
    text = "" if value is None else written(value)
    return f"{value:g}" if type(value) is float and float(f"{value:g}") == value else text


def _cells(fit: Fit) -> dict[str, str]:
    def estimate(value: float | None, error: float | None) -> str:
        return "" if value is None else with_error(value, error)

    found = math.isfinite(fit.exponent)
    return {
        "fit": f"{fit.symbol} = {with_error(fit.exponent, fit.error)}" if found else "no fit",
        "systematic": f"{fit.systematic:.2g}" * math.isfinite(fit.systematic),
        "theory": f"{fit.theory:.3f}" if found and fit.theory is not None else "",
        "range": "{} {:.3g} to {:.3g}".format(fit.against, *fit.range) * found,
        "plateau": estimate(fit.plateau, fit.plateau_error),
        "A": estimate(fit.scaled_plateau, fit.scaled_plateau_error),
        "crossover": "" if fit.crossover_time is None else f"{fit.crossover_time:.3g}",
    }
