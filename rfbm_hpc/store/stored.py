"""Reads a result file: its header, its case, its sums and its particles."""

import functools
import json
import os
import warnings
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from rfbm_hpc.deck.case import Case, build_case
from rfbm_hpc.errors import InputError
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures.base import Slab
from rfbm_hpc.measures.weighted import DIGITS
from rfbm_hpc.simulation.lots import Lot, joined
from rfbm_hpc.stepping.method import State
from rfbm_hpc.store import layout
from rfbm_hpc.store.seal import seal_holds


class UnreadableError(InputError):
    """The file is damaged, or is not a result at all."""


class Stored:
    """An open result file. It stays the same file when a running job replaces the one at its path.

    With `sealed`, a file that another program has written to is refused; else it draws a warning.
    """

    def __init__(self, path: str | os.PathLike[str], sealed: bool = True) -> None:
        self.path = Path(path)
        try:
            self.raw = self.path.open("rb")
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        try:
            self.file = self._open(sealed)
        except BaseException:
            self.raw.close()
            raise

    def _open(self, sealed: bool) -> h5py.File:
        holds = seal_holds(self.raw)
        if holds is False:
            raise UnreadableError(f"{self.path} is damaged: its checksum does not match")
        try:
            file = h5py.File(self.raw, "r")
            ours = str(file.attrs.get("program")) == "rfbm_hpc"
        except (OSError, KeyError, ValueError, RuntimeError, OverflowError):
            raise UnreadableError(
                f"{self.path} is cut short, or is not a result of rfbm_hpc"
            ) from None
        if not ours:
            raise UnreadableError(f"{self.path} is not a result of rfbm_hpc")
        if file.attrs["format_version"] > layout.FORMAT_VERSION:
            raise InputError(
                f"{self.path} was written by rfbm_hpc {file.attrs['version']}; upgrade to read it"
            )
        if holds is None:
            message = f"{self.path} has no checksum: it was cut short, or edited by another program"
            if sealed:
                raise UnreadableError(message)
            warnings.warn(message, stacklevel=2)
        return file

    def close(self) -> None:
        self.file.close()
        self.raw.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        if hasattr(self, "file"):
            self.close()

    def _json(self, name: str) -> Any:
        return json.loads(self.file[name][()])

    @property
    def state(self) -> str:
        return str(self.file.attrs["state"])

    @property
    def fraction(self) -> float:
        return float(self.file.attrs["fraction"])

    @property
    def noise_version(self) -> int:
        return int(self.file.attrs["noise_version"])

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """The resolved deck."""
        return dict(self._json("deck_resolved"))

    @property
    def identity(self) -> dict[str, Any]:
        """The case's name and values."""
        return dict(self._json("case"))

    @property
    def history(self) -> list[dict[str, Any]]:
        return list(self._json("history"))

    @property
    def merged(self) -> list[dict[str, int]]:
        return list(self._json("merged")) if "merged" in self.file else []

    @property
    def provenance(self) -> layout.Provenance:
        files = {dataset.attrs["name"]: dataset[()].tobytes() for dataset in self._inputs()}
        return layout.Provenance(self.file["deck"][()].decode(), files, self.history, self.merged)

    def _inputs(self) -> list[h5py.Dataset]:
        return [self.file[f"inputs/{n}"] for n in range(len(self.file.get("inputs", ())))]

    @property
    def digests(self) -> list[str]:
        return [dataset.attrs["sha256"] for dataset in self._inputs()]

    def input_file(self, name: str) -> bytes | None:
        return next((d[()].tobytes() for d in self._inputs() if d.attrs["name"] == name), None)

    @functools.cached_property
    def case(self) -> Case:
        """The run, rebuilt from this file alone."""
        case = build_case(self.settings, Inputs(None, self.input_file), **self.identity)
        return case.on_noise_version(self.noise_version)

    def lots(self) -> list[Lot]:
        state = {name: self.file[f"restart/{name}"] for name in self.case.new_state(0)}

        def rows(row: int, count: int) -> State:
            return {name: values[row : row + count] for name, values in state.items()}

        return joined(
            Lot(first, stop, step, None if row < 0 else rows(row, stop - first))
            for first, stop, step, row in self.file["restart/lots"][()].tolist()
        )

    def samples(self, name: str) -> np.ndarray:
        stored = self.file[f"measure/{name}/batch_samples"][()]
        return stored.reshape(len(stored), -1)

    def exact_samples(self, name: str) -> np.ndarray:
        """As a tally keeps them."""
        digits = self.file[f"measure/{name}"].get(layout.SAMPLE_DIGITS)
        return self.samples(name) if digits is None else digits[()].reshape(len(digits), -1, DIGITS)

    def sums(self, name: str, slab: Slab) -> np.ndarray:
        plan = self.case.plans[name]
        dims = plan.fields()[plan.sums_name].dims
        box = tuple(slab.get(dim, slice(None)) for dim in layout.stored_dims(plan, dims))
        stored = self.file[f"measure/{name}/{plan.sums_name}"][box]
        return plan.restore(
            stored if plan.has_step_axis else np.expand_dims(stored, dims.index("step"))
        )
