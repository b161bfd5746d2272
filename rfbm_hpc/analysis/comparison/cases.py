"""The results that are compared, with their swept values and all else that is reported of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rfbm_hpc.analysis.comparison.ranking import Ranking
from rfbm_hpc.analysis.fitting import stationary
from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.analysis.output import Source, source_of
from rfbm_hpc.analysis.sweeps import swept_columns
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
        record = {
            "case": stored.identity["name"] or stored.path.stem,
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
        """Return `Comparison.cases`: the records with their misfits, from the best to the worst."""
        best, total, found = ranking.fits[ranking.order[0]], ranking.null.squares or math.inf, []
        for rank, case in enumerate(ranking.order, 1):
            misfit, error = ranking.fits[case].misfit()
            excess, excess_error = ranking.fits[case].excess_over(best)
            fitted = {"rank": rank, "misfit": misfit, "misfit_error": error}
            fitted |= {"excess": excess / total, "excess_error": excess_error.size / total}
            found.append(self.records[case] | fitted)
        return found
