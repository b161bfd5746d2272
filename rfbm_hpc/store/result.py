"""Results as users see them."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from rfbm_hpc.errors import InputError
from rfbm_hpc.store.stored import Stored

if TYPE_CHECKING:
    import xarray


class Result(Mapping[str, "xarray.Dataset"]):
    """One result file. `result[NAME]` is that measurement as an xarray.Dataset."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._stored = Stored(path, sealed=False)

    @property
    def path(self) -> Path:
        return self._stored.path

    @property
    def state(self) -> str:
        """ "partial" or "complete"."""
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

    def close(self) -> None:
        self._stored.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def load_measure(stored: Stored, name: str) -> "xarray.Dataset":
    """A measurement in memory, so that it outlives the file."""
    import xarray

    group, variables = stored.file[f"measure/{name}"], {}
    for key, dataset in group.items():
        dims = [key] if dataset.is_scale else [Path(axis[0].name).name for axis in dataset.dims]
        variables[key] = (dims, dataset.asstr()[()] if dataset.dtype.kind == "O" else dataset[()])
    return xarray.Dataset(variables, attrs=dict(group.attrs))


class Results(Mapping[str, Result]):
    """The results of a deck's cases, by the stem of the file. Each is opened when it is asked for."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths = {path.stem: path for path in paths}

    def __getitem__(self, name: str) -> Result:
        return Result(self.paths[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.paths)

    def __len__(self) -> int:
        return len(self.paths)

    def __repr__(self) -> str:
        return f"<Results: {'; '.join(self)}>"


def results_in(folder: Path) -> list[Path]:
    if not (paths := sorted(folder.glob("*.h5"))):
        raise InputError(f"the folder {folder} holds no results (*.h5)")
    return paths


def open_result(path: str | os.PathLike[str]) -> Result | Results:
    """Open a result file, or the folder of a deck's cases."""
    return Results(results_in(Path(path))) if Path(path).is_dir() else Result(path)
