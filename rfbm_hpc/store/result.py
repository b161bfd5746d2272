"""Results as users see them: mappings from names to xarray datasets, and remarks on a new result."""

import functools
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, Self

import h5py

from rfbm_hpc.deck.case import Case
from rfbm_hpc.errors import InputError
from rfbm_hpc.store.stored import Stored

if TYPE_CHECKING:
    import xarray


class Result(Mapping[str, "xarray.Dataset"]):
    """One result file, as a mapping from the name of each measurement to an xarray.Dataset.

    A dataset is read into memory, so it outlives the file. The result keeps showing the
    checkpoint that it was opened at, and does not hold up a run that is still writing.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._stored = Stored(path, sealed=False)
        self._origin, self._path = self._stored.origin, self._stored.path
        self._absolute = self._path.absolute()

    def __getstate__(self) -> dict[str, Any]:
        """Pickle only the file's name and which run it holds, as for a worker process."""
        return {"_origin": self._origin, "_path": self._absolute, "_absolute": self._absolute}

    @functools.cached_property
    def _stored(self) -> Stored:
        """Open the file of an unpickled copy on first use. An error in unpickling would hang a pool."""
        stored = Stored(self.path, sealed=False) if self.path.exists() else None
        return stored if stored and stored.origin == self._origin else _replaced(self.path)

    @property
    def path(self) -> Path:
        return self._path

    @property
    def state(self) -> str:
        """Either "partial" or "complete"."""
        return self._stored.state

    @property
    def fraction(self) -> float:
        """The share of the run's steps that are done."""
        return self._stored.fraction

    @property
    def settings(self) -> dict[str, Any]:
        """The deck, with every default spelt out."""
        return self._stored.settings

    def __getitem__(self, name: str) -> "xarray.Dataset":
        if name not in self:
            raise KeyError(f"{self.path} has no measurement {name!r}; it has {', '.join(self)}")
        return load_measure(self._stored, name)

    def __contains__(self, name: object) -> bool:
        return name in self.settings["measure"]

    def __iter__(self) -> Iterator[str]:
        return iter(self.settings["measure"])

    def __len__(self) -> int:
        return len(self.settings["measure"])

    def __repr__(self) -> str:
        return f"<Result {self.path}, {self.state}: {', '.join(self)}>"

    def _latest(self) -> Path | Stored:
        """Return the path, which has the latest checkpoint, or the open file if it was replaced."""
        if _origin_at(self.path) == self._origin:
            return self.path
        return self._stored if self._stored.file else _replaced(self.path)

    def close(self) -> None:
        if "_stored" in vars(self):
            self._stored.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def load_measure(stored: Stored, name: str) -> "xarray.Dataset":
    """Read one measurement into memory."""
    import xarray

    group = stored.group(name)
    variables = {key: (dims_of(dataset), decoded(dataset)[()]) for key, dataset in group.items()}
    return xarray.Dataset(variables | stored.revised(name), attrs=dict(group.attrs))


def dims_of(dataset: h5py.Dataset) -> list[str]:
    """Return the names of a dataset's dimensions."""
    scales = [dataset] if dataset.is_scale else [axis[0] for axis in dataset.dims]
    return [scale.name.rpartition("/")[2] for scale in scales]


def decoded(dataset: h5py.Dataset) -> Any:
    """Return a dataset in a form that gives `str` for its texts, and not `bytes`."""
    return dataset.asstr() if dataset.dtype.kind == "O" else dataset


class Results(Mapping[str, Result]):
    """The results of a deck's cases, by the stem of the file. Each is opened when it is asked for."""

    def __init__(self, paths: list[Path], origins: Mapping[Path, str] | None = None) -> None:
        stems = Counter(path.stem for path in paths)
        self.paths = {path.stem if stems[path.stem] == 1 else str(path): path for path in paths}
        self._origins = origins or {}

    def __reduce__(self) -> tuple[Any, ...]:
        origins = {path.absolute(): origin for path, origin in self._origins.items()}
        return Results, ([path.absolute() for path in self.paths.values()], origins)

    def __getitem__(self, name: str) -> Result:
        result = Result(path := self.paths[name])
        return result if self._origins.get(path) in (None, result._origin) else _replaced(path)

    def __iter__(self) -> Iterator[str]:
        return iter(self.paths)

    def __len__(self) -> int:
        return len(self.paths)

    def __repr__(self) -> str:
        return f"<Results: {'; '.join(self)}>"


def _origin_at(path: Path) -> str | None:
    if not path.exists():
        return None
    with Stored(path, sealed=False, quiet=True) as stored:
        return stored.origin


def _replaced(path: Path) -> NoReturn:
    raise InputError(
        f"{path} no longer holds this result: it was removed, or replaced by another run; give "
        f"each run its own output"
    )


def sources(results: Result | Results) -> list[Path | Stored]:
    """Return the latest checkpoint of each run, or raise InputError if another run has replaced it."""
    if isinstance(results, Result):
        return [results._latest()]
    for path, origin in results._origins.items():
        if _origin_at(path) != origin:
            _replaced(path)
    return list(results.paths.values())


def is_deck(path: Path) -> bool:
    """Return whether a path is a deck, and not a result, a folder or an SWC file."""
    if path.suffix.lower() in (".toml", ".h5", ".hdf5", ".swc"):
        return path.suffix.lower() == ".toml"
    return path.is_file() and not h5py.is_hdf5(path)


def _by_value(path: Path) -> list[Any]:
    """Split a name such as "alpha=0.8,angle=30" into texts and numbers, to sort by."""
    parts = re.split(r"(?<==)(-?\d+\.?\d*(?:e[-+]?\d+)?)", path.stem)
    return [float(part) if at % 2 else part for at, part in enumerate(parts)]


def results_in(path: Path) -> list[Path]:
    """Return the result files in a folder, in order of value, or else the path itself."""
    if not (paths := sorted(path.glob("*.h5"), key=_by_value) if path.is_dir() else [path]):
        raise InputError(f"the folder {path} holds no results (*.h5)")
    return paths


def remarks_on(path: Path, case: Case) -> list[str]:
    """Return a sentence for each thing in this result of the case that a user could overlook."""
    with h5py.File(path, "r", locking=False) as file:
        groups = {name: file[f"measure/{name}"] for name in case.measures}
        remarks = [
            f"{name}: {remark}"
            for name, measure in case.measures.items()
            for remark in measure.remarks(groups[name])
        ]
        uneven = [len(g["batch"]) for g in groups.values() if "errors_may_be_too_large" in g.attrs]
    if uneven:
        cure = f"from {max(uneven) * case.start.balanced_points:,} particles on, in each run"
        if case.start.order == "listed":
            cure = 'only in a run with start.order = "shuffled"'
        key = "region" if case.start.region else "positions"
        remarks.append(
            f"the errors may be too large, because the batches differ in their start.{key}. "
            f"Every batch holds every start {cure}"
        )
    return remarks
