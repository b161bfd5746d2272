"""Compares the regions of some results with a table of measured values by structure.

The model is value = b·density, and the factor b is fitted. The variance of a value is the sum of three
parts: its own error, the simulation's, and a scatter in proportion to its size. That scatter is the least
that brings χ² down to the degrees of freedom. It stands for all errors if the table gives none.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

from rfbm_hpc.analysis.comparison import density
from rfbm_hpc.analysis.comparison.least_squares import Error, Fit, Model
from rfbm_hpc.analysis.comparison.microscope import BLOCKS
from rfbm_hpc.analysis.comparison.ranking import rank
from rfbm_hpc.analysis.comparison.record import Cases, Comparison, correlations
from rfbm_hpc.analysis.plots.comparison import TablePanel
from rfbm_hpc.analysis.regions import BOTH, MeasuredRegions, Structure, measured_regions
from rfbm_hpc.errors import InputError
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.measured import MeasuredRow, read_measured
from rfbm_hpc.store.stored import opened

_SMALLEST_SIZE = 0.1  # of the typical value; even a structure without fibres has some scatter
_LEAST_SCATTER = 1e-4
_FEWEST_STRUCTURES = 3


class TableModel(Model):
    """The model of a table. Its densities are in units of their mean over the structures.

    Parameters
    ----------
    values, errors
        Each structure's value and its error. An error is NaN where there is none.
    block
        The number of each structure's group of neighbours.

    Attributes
    ----------
    scatter
        The relative scatter that was found last.
    chance
        The probability of so large a χ² without that scatter.
    """

    passes = 3

    def __init__(self, values: np.ndarray, errors: np.ndarray, block: np.ndarray) -> None:
        self._scale = np.abs(values).mean()
        self._values, self._errors = values / self._scale, np.nan_to_num(errors) / self._scale
        self._smallest = _SMALLEST_SIZE * np.median(np.abs(self._values[values != 0]))
        self.block, self.even = block, np.ones((3, len(values)))
        self.bounds = self.even_bounds = np.array([[0.0], [100.0]])
        self._weights, self.observed = np.ones(len(values)), self._values
        self.scatter, self.chance, self._freedom = 0.0, 1.0, math.inf

    def predict(self, parameters: np.ndarray, densities: np.ndarray) -> np.ndarray:
        return np.asarray(parameters[0] * self._weights * densities)

    def first_guess(self, density: np.ndarray, near: np.ndarray | None) -> np.ndarray:
        column = self._weights * density[0]
        return np.clip([column @ self.observed / (column @ column)], *self.bounds)

    def fitted(self, fit: Fit) -> np.ndarray:
        """Return the values that a fit predicts."""
        return np.asarray(self._scale * (self._values - fit.residuals[0] / self._weights))

    def learn_scatter(self, fit: Fit) -> None:
        predicted = fit.predicted(density.EVERY) / self._weights
        known, left_out = self._errors**2, predicted[density.LEFT_OUT]
        if len(left_out):
            known = known + (len(left_out) - 1) * left_out.var(axis=0)
        squares, sizes = (self._values - predicted[0]) ** 2, predicted[0] ** 2 + self._smallest**2
        freedom = max(len(squares) - len(fit.point), 1)

        def surplus(scatter: float) -> float:
            """Return by how much χ² exceeds the degrees of freedom, given this relative scatter."""
            return float((squares / (known + scatter**2 * sizes)).sum() - freedom)

        most = 2 * math.sqrt((squares / sizes).sum() / freedom)
        needed = surplus(_LEAST_SCATTER) > 0
        self.scatter = brentq(surplus, _LEAST_SCATTER, most) if needed else 0.0
        self.chance = float(chdtrc(freedom, surplus(_LEAST_SCATTER) + freedom))
        variances = known + max(self.scatter, _LEAST_SCATTER) ** 2 * sizes
        self._weights = variances**-0.5
        self.observed = self._values * self._weights
        # Only the share of the variances that the table does not state is uncertain.
        estimated = np.mean(1 - self._errors**2 / variances)
        self._freedom = freedom / max(estimated, 1e-3) ** 2

    def error_of_sum(self, weights: np.ndarray, terms: np.ndarray) -> Error:
        """Return the error for independent values, or that from groups of neighbours if it is larger."""
        independent = Error(float(np.linalg.norm(weights)), self._freedom)
        grouped = super().error_of_sum(weights, terms)
        if grouped.size <= independent.size:
            return independent
        surplus = math.sqrt(grouped.size**2 - independent.size**2)
        return Error.together(independent, Error(surplus, grouped.freedom))


def compare_with_table(
    cases: Cases, measure: str | None, path: Path, content: bytes, columns: Sequence[str] | None
) -> Comparison:
    """Compare cases with the table in a file, whose content is given."""
    try:
        rows = read_measured(content, columns)
    except ReadError as error:
        raise InputError(f"{path}: {error}") from None
    with opened(cases.results[0]) as stored:
        regions = measured_regions(stored, measure)
        measure, table = regions.item.name, _by_structure(regions, rows, path, cases.warnings)
        structures = _comparable(regions, list(table), path, cases.warnings)
        names = [regions.name_of(one) for one in structures]
        block = _blocks_of_relatives(regions, structures)
    values, errors = np.array([table[one] for one in structures]).T
    if values.mean() <= 0:
        raise InputError(
            f"{path}: its values must be in proportion to the density, and so positive"
        )
    if (lacking := ~(errors > 0)).any() and not lacking.all():
        errors[lacking] = errors[~lacking].max()
        cases.warnings.append(f"{path} lacks {lacking.sum()} of its errors; they get its largest")
    densities = _densities(cases, measure, structures)
    model = TableModel(values, errors, block)
    ranking = rank(model, densities, cases.columns, cases.free)
    if model.chance < 0.01 and not lacking.all():
        cases.warnings.append(
            f"the fit misses {path} by more than its errors, so a scatter of "
            f"{100 * model.scatter:.2g}% is added to them"
        )
    best, fitted = densities[ranking.order[0]], model.fitted(ranking.overall)
    listed = [
        {"label": one.label, "name": name, "hemisphere": one.hemisphere}
        | dict(zip(("measured", "measured_error", "fitted"), numbers, strict=True))
        for one, name, numbers in zip(
            structures, names, np.transpose([values, errors, fitted]).tolist(), strict=True
        )
    ]
    return Comparison.of(
        cases,
        ranking,
        TablePanel(path.name, listed, float(model.fitted(ranking.null)[0])),
        (path, f"{measure} against {columns}"),
        measure=measure,
        pixels=len(structures),
        scatter=model.scatter,
        ceiling=density.ceiling(best),
        regions=listed,
        **correlations(best[0], values, block),
    )


def _by_structure(
    regions: MeasuredRegions, rows: list[MeasuredRow], path: Path, warnings: list[str]
) -> dict[Structure, tuple[float, float]]:
    """Return each structure's measured value and its error.

    If a structure has several lines, such as one for each animal, their values are averaged.
    """
    listed, known = defaultdict(list), dict[tuple[str, str], Structure]()
    for row in rows:
        if math.isnan(row.value):
            continue
        if (name := (row.structure, row.hemisphere)) not in known:
            try:
                known[name] = regions.find(*name)
            except InputError as error:
                reason = str(error).replace("the list of structures", "it")
                raise InputError(f"{path}, line {row.line}: {reason}") from None
        listed[known[name]].append((row.value, row.error))
    if empty := [row.structure for row in rows if math.isnan(row.value)]:
        warnings.append(f"{path} has no value for {_first_names(empty)}")
    if repeated := [regions.name_of(one) for one, own in listed.items() if len(own) > 1]:
        warnings.append(
            f"{path} has several lines for {_first_names(repeated)}, which are averaged"
        )
    return {
        one: (
            sum(value for value, _ in own) / len(own),
            math.hypot(*(error for _, error in own)) / len(own),
        )
        for one, own in listed.items()
    }


def _first_names(names: list[str]) -> str:
    """List the first few names for a warning, and count the rest."""
    more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return ", ".join(name[:40] for name in names[:5]) + more


def _ancestors(regions: MeasuredRegions, label: int) -> list[int]:
    """Return a structure's id, then its parent's, and so on up to the root."""
    found, ontology = [label], regions.ontology
    for _ in range(ontology.depths.get(label, 0)):
        found.append(ontology.parents[found[-1]])
    return found


def _comparable(
    regions: MeasuredRegions, structures: list[Structure], path: Path, warnings: list[str]
) -> list[Structure]:
    """Return the structures that are in the tissue, without those that mostly repeat their listed parts."""
    volumes = (
        dict(zip(structures, regions.sums(structures).volume, strict=True)) if structures else {}
    )
    if absent := [regions.name_of(one) for one in structures if not volumes[one]]:
        warnings.append(f"left out, as they are not in the tissue: {_first_names(absent)}")
    # `repeated` is the volume of each structure that its kept parts cover already.
    repeated, kept = dict.fromkeys(structures, 0.0), set()

    def parts_first(one: Structure) -> tuple[int, bool, bool]:
        return -regions.ontology.depths.get(one.label, 0), one.with_parts, one.hemisphere == BOTH

    for one in sorted(structures, key=parts_first):
        if repeated[one] < volumes[one] / 2:
            kept.add(one)
            around = {
                Structure(n, side)
                for n in _ancestors(regions, one.label)
                for side in (one.hemisphere, BOTH)
            }
            for whole in {*around, one._replace(hemisphere=BOTH)}.intersection(repeated) - {one}:
                repeated[whole] += volumes[one] - repeated[one]
    if wholes := [regions.name_of(one) for one in structures if volumes[one] and one not in kept]:
        warnings.append(f"left out, as their parts are listed too: {_first_names(wholes)}")
    if len(kept) < _FEWEST_STRUCTURES:
        raise InputError(
            f"{path} has values for {len(kept)} separate structures of the tissue; a comparison needs "
            f"{_FEWEST_STRUCTURES} or more"
        )
    return [one for one in structures if one in kept]


def _blocks_of_relatives(regions: MeasuredRegions, structures: list[Structure]) -> np.ndarray:
    """Return each structure's block. Relatives in the ontology share one, as do left and right."""
    labels = sorted({one.label for one in structures}, key=lambda n: _ancestors(regions, n)[::-1])
    group = {
        label: place * min(BLOCKS, len(labels)) // len(labels) for place, label in enumerate(labels)
    }
    return np.array([group[one.label] for one in structures])


def _densities(cases: Cases, measure: str, structures: list[Structure]) -> list[np.ndarray]:
    """Return the versions of each case's density in these structures, over its mean."""
    sums = []
    for stored in cases:
        regions = measured_regions(stored, measure)
        sums.append(regions.sums(structures))
        if not (sums[-1].volume.all() and sums[-1].batch_counts.any()):
            lacking = "samples in" if sums[-1].volume.all() else "tissue in some of"
            raise InputError(f"{measure} of {stored.path} has no {lacking} the table's structures")
        cases.note(regions.item)
    groups = density.groups_for([one.batch_samples for one in sums])
    found = [
        density.versions(one.batch_counts, one.batch_samples, groups) / one.volume for one in sums
    ]
    return [versions / versions[0].mean() for versions in found]
