"""What a comparison reports: a record of each case, plain correlations, and the `Comparison`."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.stats import rankdata

from rfbm_hpc.analysis.comparison.ranking import Ranking
from rfbm_hpc.analysis.fitting import stationary
from rfbm_hpc.analysis.fitting.power_law import jackknife_error
from rfbm_hpc.analysis.fitting.record import as_json
from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.analysis.output import Source, source_of
from rfbm_hpc.analysis.plots.comparison import MisfitCurves, PicturePanels, TablePanel, draw
from rfbm_hpc.analysis.plots.style import ResultFigure
from rfbm_hpc.analysis.sweeps import case_name, swept_columns
from rfbm_hpc.errors import InputError
from rfbm_hpc.store.stored import Stored, opened

MOST_CASES = 1000


@dataclass
class Cases:
    """The cases of a sweep, or one result. Only one of their files is open at a time.

    Attributes
    ----------
    results
        The files.
    records
        The entries of `Comparison.cases` without their fits, as `note` has collected them.
    sources
        What identifies each result, so that a figure replaces only one of the same results.
    warnings
        Reasons to doubt the comparison.
    too_early
        Whether a case was sampled before it was stationary.
    columns, free
        Each swept key's value in each case, and the keys that vary independently of each other.
    """

    results: list[Path | Stored]
    records: list[dict[str, Any]] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    too_early: bool = False

    def __post_init__(self) -> None:
        if len(self.results) > MOST_CASES:
            raise InputError(
                f"compare takes up to {MOST_CASES:,} cases, not {len(self.results):,}; name fewer"
            )
        self.columns, self.free = swept_columns(self)

    def __iter__(self) -> Iterator[Stored]:
        for result in self.results:
            with opened(result) as stored:
                yield stored

    def note(self, item: Measurement) -> None:
        """Add the record and the warnings of the next case, given its compared measurement."""
        stored, number = item.stored, len(self.records)
        record: dict[str, Any] = {
            "case": case_name(stored),
            "file": str(stored.path),
            "values": {key: column[number] for key, column in self.columns.items()},
        }
        for name in ("outside_domain", "outside_domain_error"):
            unknown = math.nan if item.case.wall.soft else 0.0
            record[name] = float(item.latest(name)) if name in item.group else unknown
        self.records.append(record)
        self.sources.append(source_of(stored))
        if stored.state != "complete":
            self.warnings.append(f"{stored.path} is only {stored.fraction:.0%} done")
        if not self.too_early and stationary.is_too_early(item):
            self.too_early = True
            self.warnings.append(f"{stored.path} is not stationary yet; run more steps")

    def ranked(self, ranking: Ranking) -> list[dict[str, Any]]:
        """Return a record of each case with its rank and its misfit, beginning with the best case."""
        best, total = ranking.fits[ranking.order[0]], ranking.null.squares or math.inf
        found = []
        for rank, case in enumerate(ranking.order, 1):
            misfit, error = ranking.fits[case].misfit()
            excess, excess_error = ranking.fits[case].excess_over(best)
            fitted = {"rank": rank, "misfit": misfit, "misfit_error": error}
            fitted |= {"excess": excess / total, "excess_error": excess_error.size / total}
            found.append(self.records[case] | fitted)
        return found


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Comparison(Mapping[str, Any]):
    """How well simulated densities agree with data. The attributes are also keys, as in the command's JSON.

    A number is NaN if it does not apply, if the data do not fix it or if it is withheld, and `warnings`
    then says why. An estimate such as `misfit` has its standard error in `misfit_error`.

    Attributes
    ----------
    best
        For each swept key, such as "noise.alpha", a dict. It has the best `value`, and the `low` and
        `high` ends of an interval of 95%; each is None where the sweep does not fix it. Its `verdict` is
        "found", "edge" or "undecided", with a `reason`. A key that is no number lists its `plausible`
        values.
    cases
        A dict for each case, with the best first. It has the `case`, `file`, swept `values`, `rank`,
        `misfit`, its `excess` over the best case's, and `outside_domain`, the share of samples that soft
        walls put outside the tissue.
    misfit
        The squared residuals of the best fit, as a share of those of the null model, an even density.
        It is 0 for a perfect match, and 1 for no gain.
    beats_null
        Whether that gain is significant.
    measure, pixels
        The name of the measurement, and the number of cells or structures that were compared.
    blur
        The standard deviation of the blur, as it was given or fitted.
    beta
        The β for which a + b·exp(−β·probability) fits the brightness best.
    scatter
        For a table, the relative scatter about the fit that neither its errors nor the run's explain.
    pearson, spearman
        The correlations between the best case's density and the amount of stain, or the table.
    pearson_optical
        The correlation with the fitted optical density, instead of the density itself.
    ceiling
        About the most that `pearson` can be, given the run's own noise.
    regions
        For each labelled region of a picture, its mean density and brightness, and the correlation within
        it. For each structure of a table, the `measured` value with its error, and the `fitted` one.
    warnings
        Reasons to doubt the comparison.
    """

    best: dict[str, dict[str, Any]]
    cases: list[dict[str, Any]]
    misfit: float
    misfit_error: float
    beats_null: bool
    measure: str
    pixels: int
    blur: float = math.nan
    beta: float = math.nan
    beta_error: float = math.nan
    scatter: float = math.nan
    pearson: float
    pearson_error: float
    spearman: float
    spearman_error: float
    pearson_optical: float = math.nan
    pearson_optical_error: float = math.nan
    ceiling: float
    regions: list[dict[str, Any]]
    warnings: list[str]
    _panels: PicturePanels | TablePanel = dataclasses.field(repr=False)
    _curves: MisfitCurves = dataclasses.field(repr=False)
    _sources: tuple[Source, ...] = dataclasses.field(repr=False)

    @classmethod
    def of(
        cls,
        cases: Cases,
        ranking: Ranking,
        panels: PicturePanels | TablePanel,
        data: Source,
        **rest: Any,
    ) -> Self:
        """Fill in the attributes that pictures and tables share. `rest` holds the others.

        `data` identifies the picture or table, so that its figure replaces no other.
        """
        warnings, reasons = list(cases.warnings), dict[str, list[str]]()
        for key, found in ranking.best.items():
            reasons.setdefault(found["reason"], []).append(key)
        warnings += [
            f"{' and '.join(keys)}: {reason}" for reason, keys in reasons.items() if reason
        ]
        if not (ranking.beats_null or ranking.best):
            warnings.append("the simulation does not fit clearly better than an even density")
        ranked, (misfit, error) = cases.ranked(ranking), ranking.overall.misfit()
        keys = [key for key in cases.free if len(set(cases.columns[key])) > 1]
        is_log = {key: scale.is_log for key, scale in ranking.scales.items()}
        return cls(
            best=ranking.best,
            cases=ranked,
            misfit=misfit,
            misfit_error=error,
            beats_null=ranking.beats_null,
            warnings=warnings,
            _panels=panels,
            _curves=MisfitCurves(keys, is_log, ranked, ranking.best, misfit),
            _sources=(*cases.sources, data),
            **rest,
        )

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in dataclasses.fields(self) if field.repr)

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __getitem__(self, key: str) -> Any:
        return {name: getattr(self, name) for name in self}[key]

    def as_dict(self) -> dict[str, Any]:
        """Return the attributes for JSON, with None for NaN."""
        return as_json(self)

    def figure(self) -> ResultFigure:
        """Draw the data beside the best fit, and the misfit against each swept key."""
        figure = draw(self._panels, self._curves)
        figure.sources = self._sources
        return figure


def pearson(first: np.ndarray, second: np.ndarray, block: np.ndarray) -> tuple[float, float]:
    """Return Pearson's r, and its error from leaving out each block. Each array has a value for each cell."""

    def sums(values: np.ndarray) -> np.ndarray:  # over all blocks, and then without each
        each = np.bincount(block, values)
        return np.asarray(each.sum() - np.append(0, each))

    x, y = first - first.mean(), second - second.mean()
    n, sum_x, sum_y = sums(np.ones(len(x))), sums(x), sums(y)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.sqrt((sums(x * x) - sum_x**2 / n) * (sums(y * y) - sum_y**2 / n))
        found = ((sums(x * y) - sum_x * sum_y / n) / spread).clip(-1, 1)
    return float(found[0]), jackknife_error(found[1:], fewest=4)


def correlations(density: np.ndarray, data: np.ndarray, block: np.ndarray) -> dict[str, float]:
    """Return `pearson` and `spearman`, each with its `_error`.

    They describe a match, but cannot rank cases: a stain saturates, and a blurred edge alone correlates
    with any density that gathers at walls.
    """
    values = *pearson(density, data, block), *pearson(rankdata(density), rankdata(data), block)
    return dict(
        zip(("pearson", "pearson_error", "spearman", "spearman_error"), values, strict=True)
    )
