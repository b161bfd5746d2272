"""A stored measurement with what it declares itself to be. No input file is read, no bin planned."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfbm_hpc.analysis.fitting.power_law import Series
from rfbm_hpc.deck.case import Case, RunTable
from rfbm_hpc.deck.sweep import leaves
from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes import SHAPES
from rfbm_hpc.geometry.shapes.obstacles import with_obstacles
from rfbm_hpc.measures import KINDS
from rfbm_hpc.measures.base import Law, View
from rfbm_hpc.measures.timing import snapshots
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.langevin import DynamicsTable
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.model.system import System
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import AXIS_NAMES
from rfbm_hpc.stepping.adaptive.table import AdaptiveTable
from rfbm_hpc.store.stored import Stored


@dataclass(eq=False)
class Measurement:
    """Datasets are read when asked for, as grids can be large."""

    stored: Stored
    case: Case  # its tables alone: it has no measures and no plans
    name: str

    @property
    def table(self) -> dict[str, Any]:
        return dict(self.stored.settings["measure"][self.name])

    @functools.cached_property
    def group(self) -> Any:
        return self.stored.group(self.name)

    def __getitem__(self, dataset: str) -> np.ndarray:
        return self.group[dataset][()]

    @property
    def swept(self) -> dict[str, Any]:
        """What its case and the sweep set, by dotted key; a count such as "2^20" as a number."""
        resolved = {".".join(path): value for path, value in leaves(self.stored.settings)}
        return {key: resolved.get(key, value) for key, value in self.case.values.items()}

    @functools.cached_property
    def view(self) -> View:
        if "view" in self.group.attrs:
            return View.model_validate_json(self.group.attrs["view"])
        return KINDS[self.table["kind"]](**self.table).view(self.case.domain)  # format 1

    @property
    def axes(self) -> tuple[str, ...]:
        """Those that a grid keeps."""
        return tuple(axis for axis in AXIS_NAMES if f"edges_{axis}" in self.group)

    @property
    def edges(self) -> np.ndarray:
        return self[f"edges_{self.axes[0]}" if self.axes else "edges"]

    @property
    def has_snapshots(self) -> bool:
        return "density" in self.group and "step" in self.group

    @property
    def has_chosen_window(self) -> bool:
        """Whether the deck says when to sample, instead of leaving that to the default."""
        return "window" in self.table or "times" in self.table

    @property
    def last_row(self) -> int:
        """The latest snapshot or time that has samples."""
        return int(np.flatnonzero(self["samples"]).max(initial=0))

    def last(self, dataset: str) -> np.ndarray:
        """A histogram's dataset; of snapshots, the latest that has samples."""
        return np.asarray(self.group[dataset][self.last_row if self.has_snapshots else ()])

    def others(self) -> Iterator["Measurement"]:
        """Those of the same result that are whole."""
        for name in self.stored.settings["measure"]:
            with contextlib.suppress(InputError):
                self.stored.group(name)
                yield Measurement(self.stored, self.case, name)

    def window(self, row: int) -> tuple[int, int]:
        """The row samples the steps after the first of these, up to the second."""
        if "step" not in self.group:
            return tuple(self.group.attrs["window"].tolist())
        rows = snapshots(self["step"][[row]], self.table.get("average", 1), 1)
        return int(rows.start[0]), int(rows.stop[0])


def measurements(stored: Stored) -> dict[str, Measurement]:
    settings = stored.settings
    kinds: dict[str, Any] = {"run": RunTable, "noise": NoiseTable, "start": StartTable}
    kinds |= {"wall": WallTable, "force": ForceTable, "domain": SHAPES[settings["domain"]["shape"]]}
    kinds |= {"adaptive": AdaptiveTable} if "adaptive" in settings else {}
    kinds |= {"dynamics": DynamicsTable} if "dynamics" in settings else {}
    tables: Any = {name: kind(**settings.get(name, {})) for name, kind in kinds.items()}
    tables["domain"] = with_obstacles(tables["domain"].restored(stored.file), stored.file)
    run, adaptive = tables.pop("run"), tables.pop("adaptive", None)
    case = Case(System(**tables), run, {}, {}, {}, adaptive=adaptive, **stored.identity)
    return {name: Measurement(stored, case, name) for name in settings["measure"]}


def time_series(item: Measurement, sums: str) -> Series:
    time = item["time"].astype(float)
    return Series(time, time, item.view.sign * item[sums], item["batch_samples"])


def distance_series(item: Measurement, law: Law) -> Series:
    edges, row, counts = item.edges, item.last_row, item.group[law.sums]
    counts = counts[:, row] if item.has_snapshots else counts[()]
    samples = np.broadcast_to(item.stored.samples(item.name)[:, row, None], counts.shape)
    sides = zip((1, -1), law.ends, strict=True)
    distances = np.min([sign * (edges - end) for sign, end in sides if end is not None], axis=0)
    low, high = np.sort([distances[:-1], distances[1:]], axis=0)
    # A bin that spans the middle of an interval is not a range of distances.
    whole = np.isclose(high - low, np.diff(edges), rtol=1e-3, atol=0)
    return Series(low, high, counts, samples, np.where(whole, item["volume"], 0.0))
