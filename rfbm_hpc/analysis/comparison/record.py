"""The outcome of a comparison, as Python and the command's JSON give it."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

from rfbm_hpc.analysis.comparison.cases import Cases
from rfbm_hpc.analysis.comparison.ranking import Ranking
from rfbm_hpc.analysis.fitting.record import as_json
from rfbm_hpc.analysis.output import Source
from rfbm_hpc.analysis.plots.comparison import MisfitCurves, PicturePanels, TablePanel, draw
from rfbm_hpc.analysis.plots.style import ResultFigure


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
        """Gather what all comparisons have. `data` identifies the data, and `rest` are other attributes."""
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
