"""Reads a result file: its header, its case, its sums, its particles and any mark of --fresh."""

import contextlib
import functools
import hashlib
import itertools
import json
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import h5py
import numpy as np

from rfbm_hpc.deck.build import build_case
from rfbm_hpc.deck.case import Case, DeckError
from rfbm_hpc.deck.choices import Choices, left_open
from rfbm_hpc.deck.sweep import KeyPath
from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures.plan import COUNTERS, Slab
from rfbm_hpc.noise.table import NOISE_VERSION
from rfbm_hpc.stepping.method import State, new_records
from rfbm_hpc.stepping.particles import ParticleRange, joined
from rfbm_hpc.store import integrity, layout, migrations
from rfbm_hpc.store.notes import Notes, OwnGroup, listing_of, notes_in


class UnreadableError(InputError):
    """The file is damaged, or is not a result at all."""


class Stored:
    """An open result file. It stays the same file when a running job replaces the one at its path.

    Parameters
    ----------
    path : path
        The file.
    sealed : bool
        Whether it must be whole, as for continuing or merging. If False, a file from which
        another program has deleted a measurement can still be read.
    quiet : bool
        Unless this is true, opening a file with `sealed=False` warns of each of its `doubts`.

    Attributes
    ----------
    file : h5py.File
        The file, whose checksum has been verified.
    doubts : list of str
        What the user should know about the file's state.
    """

    def __init__(
        self, path: str | os.PathLike[str], sealed: bool = True, quiet: bool = False
    ) -> None:
        self.path = Path(path)
        self.doubts: list[str] = []
        self._missing: list[str] = []
        try:
            self.raw = self.path.open("rb")
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        try:
            self._open(sealed)
        except BaseException:
            self.close()
            raise
        if not sealed and not quiet:
            if (mark := mark_of(self.path)) and mark.of_another_deck:
                self.doubts.append(f"{self.path} is of another deck; --fresh has yet to replace it")
            for doubt in self.doubts:
                warnings.warn(doubt, stacklevel=1)

    def _open(self, sealed: bool) -> None:
        """Open the file with HDF5, and refuse it if it is damaged, foreign or from a later release."""
        holds = integrity.seal_holds(self.raw)
        if holds is False:
            raise UnreadableError(f"{self.path} is damaged: its checksum does not match")
        with self._reading("is cut short, or is not a result of rfbm_hpc"):
            self.file = h5py.File(self.raw, "r")
            ours = str(self.file.attrs.get("program")) == "rfbm_hpc"
        if not ours:
            raise UnreadableError(f"{self.path} is not a result of rfbm_hpc")
        with self._reading("is damaged: its header cannot be read"):
            version, writer = int(self.file.attrs["format_version"]), self.file.attrs["version"]
            later = version > layout.FORMAT_VERSION or (
                sealed and self.noise_version > NOISE_VERSION
            )
        if later:
            raise InputError(f"{self.path} was written by a later rfbm_hpc, {writer}; upgrade")
        if holds is None:
            self._check_data(sealed, listed=version > 1)

    def _check_data(self, sealed: bool, listed: bool) -> None:
        """Verify a file that has lost its seal, because another program has written to it.

        Raise UnreadableError if the file cannot be trusted, and add lesser problems to `doubts`.

        Parameters
        ----------
        sealed : bool
            Whether the file must be whole. If not, measurements and particles may be missing.
        listed : bool
            Whether the file lists a checksum for each dataset. Format 1 does not, so its sums can
            only be checked against each other.
        """
        find_faults = integrity.faults if listed else migrations.format_1_faults
        with self._reading("is damaged: what it says of its own contents cannot be read"):
            self._missing, changed = find_faults(self.file)
        if changed:
            self.doubts.append(f"{self.path} is damaged: {changed[0]} is not as it was written")
        elif self._missing:
            self.doubts.append(self._lacks(self._missing[0]))
        needed = [path for path in self._missing if not path.startswith(("/measure/", "/restart"))]
        if self.doubts and (sealed or needed or (changed and listed)):
            raise UnreadableError(self.doubts[0])
        if not listed:
            self.doubts.append(
                f"{self.path} was edited, and its format then has no checksum; its sums were "
                f"checked against each other, but positions cannot be"
            )

    def _lacks(self, path: str) -> str:
        return f"{self.path} lacks {path}, which another program has deleted"

    @contextlib.contextmanager
    def _reading(self, problem: str) -> Iterator[None]:
        """Turn whatever a damaged file raises within the block into the message "PATH `problem`"."""
        try:
            yield
        except (
            OSError,
            LookupError,
            ValueError,
            TypeError,
            RuntimeError,
            ArithmeticError,
            AttributeError,
        ):
            raise UnreadableError(f"{self.path} {problem}") from None

    def close(self) -> None:
        if hasattr(self, "file"):
            self.file.close()
        self.raw.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        if hasattr(self, "raw"):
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
        """The resolved deck, in today's keys."""
        return migrations.upgraded(self._json("deck_resolved"), self.format_version, self.file)

    def was_chosen(self, key: KeyPath) -> bool:
        """Return whether the run's deck left this key to the program."""
        if "deck_chosen" in self.file:
            return list(key) in self._json("deck_chosen")
        return migrations.was_chosen(key, self._json("deck_resolved"))

    def kept_choices(self, case: Case) -> Choices:
        """Return this run's value of each key for which the program would now choose another."""
        return migrations.kept_choices(self.settings, self.was_chosen, case)

    def as_begun(self, case: Case) -> Case:
        """Return the case with the choices and the noise version that this run began with."""
        case = migrations.as_begun(case, self.kept_choices(case))
        return case.on_noise_version(self.noise_version)

    @property
    def identity(self) -> dict[str, Any]:
        """The name of the case in its deck, and the values that set it apart from the others."""
        return dict(self._json("case"))

    @property
    def history(self) -> list[dict[str, Any]]:
        return list(self._json("history"))

    @property
    def merged(self) -> list[dict[str, int]]:
        return list(self._json("merged")) if "merged" in self.file else []

    @property
    def origin(self) -> str:
        return layout.Provenance("", {}, self.history, self.merged).origin

    def notes(self) -> Notes | None:
        with self._reading("has additions that cannot be copied"):
            return notes_in(self.file)

    @property
    def provenance(self) -> layout.Provenance:
        files = {dataset.attrs["name"]: dataset[()].tobytes() for dataset in self._inputs()}
        return layout.Provenance(self.file["deck"][()].decode(), files, self.history, self.merged)

    def _inputs(self) -> list[h5py.Dataset]:
        paths = (f"inputs/{number}" for number in itertools.count())
        return [self.file[path] for path in itertools.takewhile(self.file.__contains__, paths)]

    @property
    def files(self) -> dict[str, str]:
        """The SHA-256 of each file that the deck names, by that name."""
        return {dataset.attrs["name"]: dataset.attrs["sha256"] for dataset in self._inputs()}

    def input_file(self, name: str) -> bytes | None:
        return next((d[()].tobytes() for d in self._inputs() if d.attrs["name"] == name), None)

    @property
    def format_version(self) -> int:
        return int(self.file.attrs["format_version"])

    @functools.cached_property
    def decoded(self) -> Mapping[str, Any]:
        """The file's datasets by path, including the tissue, labels and start points of the run."""
        return migrations.with_decoded_files(
            self.file, self.settings, Inputs(None, self.input_file), self.format_version
        )

    @functools.cached_property
    def mask(self) -> Mask | None:
        """The run's mask, with its labels and its place in the image file, or None for other shapes."""
        if (keys := self.settings["domain"])["shape"] != "mask":
            return None
        return Mask(**keys).restored_with_labels(self.decoded)

    @functools.cached_property
    def case(self) -> Case:
        """The run, rebuilt from this file alone."""
        return self._rebuilt(self.decoded)

    def case_from_files(self) -> Case:
        """Return the run, with the stored copies of its input files decoded again by today's readers."""
        return self._rebuilt({})

    def _rebuilt(self, decoded: Mapping[str, Any]) -> Case:
        inputs = Inputs(None, self.input_file, stored=decoded)
        try:
            case = build_case(self.settings, inputs, **self.identity)
        except DeckError as error:
            raise InputError(
                f"{self.path} holds a deck that this version does not take; use the one that wrote "
                f"it, {migrations.writer_of(self.file)}:\n  " + "\n  ".join(error.lines)
            ) from None
        keys = left_open({}, case.measures)
        return replace(
            case, noise_version=self.noise_version, chosen=frozenset(filter(self.was_chosen, keys))
        )

    def particles(self) -> list[ParticleRange]:
        """Return all the particles, with their state."""
        state = {name: self.file[f"restart/{name}"] for name in self.case.new_state(0)}
        for name, empty in self.case.new_state(0).items():
            if empty.dtype == object:
                bounds = self.file[f"restart/{name}_bounds"][()]
                numbers, state[name] = state[name], new_records(len(bounds) - 1)
                for row in np.flatnonzero(np.diff(bounds)):
                    state[name][row] = numbers[bounds[row] : bounds[row + 1]]

        def rows(row: int, count: int) -> State:
            return {name: values[row : row + count] for name, values in state.items()}

        return joined(
            ParticleRange(first, stop, step, None if row < 0 else rows(row, stop - first))
            for first, stop, step, row in self.file["restart/lots"][()].tolist()
        )

    def group(self, name: str) -> h5py.Group:
        """Return a measurement's group, without anything that other programs have added to it."""
        for path in self._missing:
            if f"{path}/".startswith(f"/measure/{name}/"):
                raise InputError(f"{self._lacks(path)}; choose another measurement with --measure")
        return OwnGroup(self.file[f"measure/{name}"], self._listing)

    def revised(self, name: str) -> dict[str, tuple[list[str], np.ndarray]]:
        """Return the dimensions and values of the datasets that an older format lacks or has wrong."""
        return migrations.revised_datasets(self.group(name), self.settings)

    @functools.cached_property
    def _listing(self) -> integrity.Listing:
        return listing_of(self.file)

    def samples(self, name: str) -> np.ndarray:
        """Return a measurement's numbers of samples, with shape (batches, rows)."""
        stored = self.group(name)["batch_samples"][()]
        return stored.reshape(len(stored), -1)

    def exact_samples(self, name: str) -> np.ndarray:
        """Return a measurement's numbers of samples in the form of `Tally.samples`."""
        group, kept = self.file[f"measure/{name}"], self.case.plans[name].layout
        if not kept.counter_dims:
            return self.samples(name)
        if COUNTERS not in group:
            return migrations.histogram_counters(group, self.case, name)
        return np.reshape(group[COUNTERS][()], tuple(kept.sample_dims.values()))

    def sums(self, name: str, slab: Slab) -> np.ndarray:
        """Return a slab of a measurement's sums in the form of `Tally.read`."""
        plan, group = self.case.plans[name], self.file[f"measure/{name}"]
        if plan.layout.sums_name not in group:
            return migrations.counts_by_part(group, plan.layout.dims, slab)
        dims = plan.layout.fields[plan.layout.sums_name].dims
        box = tuple(slab.get(dim, slice(None)) for dim in layout.stored_dims(plan, dims))
        stored = group[plan.layout.sums_name][box]
        return plan.restore(
            stored if plan.layout.has_step_axis else np.expand_dims(stored, dims.index("step"))
        )


@contextlib.contextmanager
def opened(source: Path | Stored) -> Iterator[Stored]:
    """Open a result for analysis during the block. One that is already open is left open."""
    if isinstance(source, Stored):
        yield source
    else:
        with Stored(source, sealed=False) as stored:
            yield stored


class FreshMark(NamedTuple):
    """A note in `RESULT.fresh` that --fresh is to replace the result, should the run stop first.

    The note is ignored once the result has changed, and by any deck but the one given --fresh.
    """

    file: str  # identifies the result's contents
    successor: str  # the fingerprint of the case that is to replace it
    of_another_deck: bool  # whether that case could not have continued it


def _mark_path(result: Path) -> Path:
    return Path(f"{os.path.realpath(result)}.fresh")


def _stamp(result: Path) -> str:
    """Identify a result by its size and its last bytes, which hold its checksum."""
    with result.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 2**16, 0))
        return f"{size} {hashlib.sha256(file.read()).hexdigest()}"


def set_mark(result: Path, successor: str, of_another_deck: bool) -> None:
    """Write a `FreshMark` beside a result."""
    _mark_path(result).write_text(json.dumps(FreshMark(_stamp(result), successor, of_another_deck)))


def mark_of(result: Path) -> FreshMark | None:
    """Return the result's mark, if it has one that was made for its present contents."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        mark = FreshMark(*json.loads(_mark_path(result).read_bytes()))
        return mark if mark.file == _stamp(result) else None
    return None


def remove_mark(result: Path) -> None:
    with contextlib.suppress(OSError):
        _mark_path(result).unlink()
