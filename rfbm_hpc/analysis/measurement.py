"""One measurement of a result file, as the fits and figures see it.

A measurement declares a `View`, which says what form its figure has and which power law it obeys.
The analysis follows that view, so it needs no code for each kind of measurement. Nothing here
reads an input file again or computes the volume of a bin.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfbm_hpc.analysis.fitting.power_law import Series
from rfbm_hpc.analysis.sweeps import swept_values
from rfbm_hpc.deck.case import Case, RunTable
from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes import SHAPES
from rfbm_hpc.geometry.shapes.obstacles import with_obstacles
from rfbm_hpc.measures.base import Law, View
from rfbm_hpc.measures.timing import snapshots
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.interaction import InteractionTable
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.model.system import MODELS, System
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import AXIS_NAMES
from rfbm_hpc.stepping.adaptive.table import AdaptiveTable
from rfbm_hpc.store import migrations
from rfbm_hpc.store.stored import Stored


@dataclass(eq=False)
class Measurement:
    """A stored measurement. ``item["density"]`` reads one of its datasets.

    Datasets are read only when they are asked for, because grids can be large.

    Attributes
    ----------
    stored
        The open result file.
    case
        The run's physical settings. It holds no measurements or plans.
    name
        The measurement's name, as in ``[measure.NAME]``.
    """

    stored: Stored
    case: Case
    name: str

    @property
    def table(self) -> dict[str, Any]:
        """The measurement's table in the stored deck."""
        return dict(self.stored.settings["measure"][self.name])

    @functools.cached_property
    def group(self) -> Any:
        """The measurement's HDF5 group, from which parts of a dataset can be read."""
        return self.stored.group(self.name)

    def __getitem__(self, dataset: str) -> np.ndarray:
        return self.group[dataset][()]

    @property
    def swept(self) -> dict[str, Any]:
        """The values that the case and the sweep set, by dotted key. A count like "2^20" is a number."""
        return swept_values(self.stored)

    @functools.cached_property
    def view(self) -> View:
        """The form of the measurement's figure, and its power law."""
        if "view" in self.group.attrs:
            return View.model_validate_json(self.group.attrs["view"])
        return migrations.format_1_view(self.table, self.case.domain)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes that a grid keeps, such as ("x", "z"). Other kinds have none."""
        return tuple(axis for axis in AXIS_NAMES if f"edges_{axis}" in self.group)

    @property
    def edges(self) -> np.ndarray:
        """The edges of a histogram's bins along its first axis."""
        return self[f"edges_{self.axes[0]}" if self.axes else "edges"]

    @property
    def has_snapshots(self) -> bool:
        """Whether this is a histogram with a row for each of several times."""
        return "density" in self.group and "step" in self.group

    @property
    def has_chosen_window(self) -> bool:
        """Whether the deck says when to sample, instead of leaving that to the default."""
        left_open = self.stored.was_chosen(("measure", self.name, "window"))
        return "times" in self.table or ("window" in self.table and not left_open)

    @property
    def last_row(self) -> int:
        """The index of the latest snapshot or time that has samples."""
        return int(np.flatnonzero(self["samples"]).max(initial=0))

    def latest(self, dataset: str) -> np.ndarray:
        """Read a histogram's dataset. Of snapshots, read only the latest one that has samples."""
        return np.asarray(self.group[dataset][self.last_row if self.has_snapshots else ()])

    def others(self) -> Iterator["Measurement"]:
        """Yield all undamaged measurements of the same result, including this one."""
        for name in self.stored.settings["measure"]:
            with contextlib.suppress(InputError):
                self.stored.group(name)
                yield Measurement(self.stored, self.case, name)

    def window(self, row: int) -> tuple[int, int]:
        """Return the steps (first, last) of a row, which samples the steps n with first < n ≤ last."""
        if "step" not in self.group:
            return tuple(self.group.attrs["window"].tolist())
        rows = snapshots(self["step"][[row]], self.table.get("average", 1), 1)
        return int(rows.start[0]), int(rows.stop[0])


def measurements(stored: Stored) -> dict[str, Measurement]:
    """Return the measurements of an open result, by name."""
    settings = stored.settings
    if "exponent" in settings:  # the solver's case reads no files, so it is quick to build
        return {name: Measurement(stored, stored.case, name) for name in settings["measure"]}
    # Only the physical tables are rebuilt, since a whole case would compute the volumes of its bins.
    kinds: dict[str, Any] = {"run": RunTable, "noise": NoiseTable, "start": StartTable}
    kinds |= {"wall": WallTable, "force": ForceTable, "domain": SHAPES[settings["domain"]["shape"]]}
    kinds |= {"adaptive": AdaptiveTable} if "adaptive" in settings else {}
    kinds |= {"interaction": InteractionTable} if "interaction" in settings else {}
    tables: Any = {name: kind(**settings.get(name, {})) for name, kind in kinds.items()}
    tables["model"] = next((MODELS[n](**settings[n]) for n in MODELS if n in settings), None)
    bare = tables["domain"].restored(stored.file)
    bare = bare.made_periodic(tables["wall"].periodic_axes(bare))
    tables["domain"] = with_obstacles(bare, stored.file)
    run, adaptive = tables.pop("run"), tables.pop("adaptive", None)
    case = Case(System(**tables), run, {}, {}, {}, adaptive=adaptive, **stored.identity)
    return {name: Measurement(stored, case, name) for name in settings["measure"]}


def time_series(item: Measurement, sums: str) -> Series:
    """Return a curve against time. `sums` names its dataset of shape (batch, step)."""
    time = item["time"].astype(float)
    return Series(time, time, item.view.sign * item[sums], item["batch_samples"])


def distance_series(item: Measurement, law: Law) -> Series:
    """Return a histogram's latest density against the distance from the wall or tip of its law."""
    edges, row, counts = item.edges, item.last_row, item.group[law.sums]
    counts = counts[:, row] if item.has_snapshots else counts[()]
    samples = np.broadcast_to(item.stored.samples(item.name)[:, row, None], counts.shape)
    sides = zip((1, -1), law.ends, strict=True)
    distances = np.min([sign * (edges - end) for sign, end in sides if end is not None], axis=0)
    low, high = np.sort([distances[:-1], distances[1:]], axis=0)
    # A bin that spans the middle of an interval is not a range of distances.
    whole = np.isclose(high - low, np.diff(edges), rtol=1e-3, atol=0)
    return Series(low, high, counts, samples, np.where(whole, item["volume"], 0.0))
