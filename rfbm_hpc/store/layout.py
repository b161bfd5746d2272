"""Where things are in a result file. The manual's reference describes each dataset."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

import rfbm_hpc
from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.needs import file_size
from rfbm_hpc.measures.plan import Plan, Slab
from rfbm_hpc.noise.splitting import variance_bound
from rfbm_hpc.store.notes import Notes

FORMAT_VERSION = 3
SLAB_CELLS = 2**20


@dataclass
class Provenance:
    """What a result says about where it came from."""

    deck: str  # as typed
    files: dict[str, bytes] = field(default_factory=dict)  # those that the deck names
    history: list[dict[str, Any]] = field(default_factory=list)
    merged: list[dict[str, int]] = field(default_factory=list)  # a row for each part
    notes: Notes | None = None

    @property
    def origin(self) -> str:
        """A text that is the same in all checkpoints of one run, and differs for any other run."""
        return json.dumps([self.history[:1], self.merged], default=str)


def stored_dims(plan: Plan, dims: tuple[str, ...]) -> tuple[str, ...]:
    """Return a dataset's dimensions in the file, where a single window has no `step` axis."""
    return tuple(dim for dim in dims if dim != "step" or plan.layout.has_step_axis)


def slabs(plan: Plan) -> Iterator[tuple[Slab, str]]:
    """Cut a measurement into slabs of about SLAB_CELLS cells.

    Each comes with the name of the dimension along which the ranks share it out.
    """
    lengths, cells = plan.layout.dims, math.prod(plan.layout.dims.values())
    rows = lengths["step"]
    if (inner := plan.layout.split_dim) is None or (rows > 1 and cells // rows <= SLAB_CELLS):
        yield from (({"step": part}, "step") for part in _parts(rows, cells))
        return
    for row in range(rows):
        for part in _parts(lengths[inner], cells // rows):
            yield {"step": slice(row, row + 1), inner: part}, inner


def _parts(length: int, cells: int) -> list[slice]:
    width = max(SLAB_CELLS * length // cells, 1)
    return [slice(start, min(start + width, length)) for start in range(0, length, width)]


def write_header(
    file: h5py.File, case: Case, provenance: Provenance, fraction: float, driver: str
) -> None:
    """Write the root's attributes, the deck and its files, the history and the domain."""
    file.attrs.update(
        program="rfbm_hpc",
        format_version=FORMAT_VERSION,
        noise_version=case.noise_version,
        version=rfbm_hpc.__version__,
        state="complete" if fraction == 1 else "partial",
        fraction=fraction,
        hdf5_driver=driver,
    )
    if case.time_step_bias is not None:
        file.attrs["time_step_bias"] = case.time_step_bias
    if case.noise.method == "tree":
        file.attrs["noise_variance_bound"] = variance_bound(case.noise.alpha)
    file["deck"] = provenance.deck.encode(errors="replace").replace(b"\0", b"").decode()
    file["deck_resolved"] = json.dumps(case.settings, indent=1)
    file["deck_chosen"] = json.dumps(sorted(case.chosen))
    file["case"] = json.dumps({"name": case.name, "values": case.values}, default=str)
    file["history"] = json.dumps(provenance.history, indent=1, default=str)
    if provenance.merged:
        file["merged"] = json.dumps(provenance.merged)
    for number, (name, content) in enumerate(provenance.files.items()):
        dataset = file.create_dataset(f"inputs/{number}", data=np.frombuffer(content, np.uint8))
        dataset.attrs.update(name=name, sha256=case.files[name])
    if case.start.listed is not None and not provenance.merged:
        file["start/order"] = case.start.order_of_points(case.run.seed)
    for name, values in case.datasets().items():
        file.create_dataset(name, data=values, compression="gzip", compression_opts=1)


def create_measure(
    file: h5py.File, case: Case, name: str, samples: np.ndarray, provenance: Provenance
) -> None:
    """Create a measurement's group, complete but for the values of its fields."""
    plan, group = case.plans[name], file.create_group(f"measure/{name}")
    view = case.measures[name].view(case.domain).model_dump_json(exclude_defaults=True)
    group.attrs.update(kind=case.measures[name].kind, view=view, **plan.layout.attributes)
    runs = [run["particles"] for run in provenance.merged] or [case.run.particles]
    if any(case.start.overstates_errors(particles, plan.batches) for particles in runs):
        group.attrs["errors_may_be_too_large"] = 1
    scales = plan.layout.scales
    numbered = {dim: np.arange(n) for dim, n in plan.layout.lengths.items() if dim not in scales}
    scales = {**numbered, **scales, "step": plan.rows.stop}
    for dim in stored_dims(plan, tuple(scales)):
        group.create_dataset(dim, data=scales[dim]).make_scale(dim)
    small = plan.small_datasets(samples)
    if plan.layout.has_step_axis:
        small["time"] = ("step",), plan.rows.stop * case.noise.dt
    for key, (dims, values) in small.items():
        shape = [len(scales[dim]) for dim in stored_dims(plan, dims)]
        dtype = h5py.string_dtype() if values.dtype == object else values.dtype
        dataset = group.create_dataset(key, data=values.reshape(shape), dtype=dtype)
        _attach(dataset, stored_dims(plan, dims))
    for key, (dims, dtype, blank) in plan.layout.fields.items():
        shape = [len(scales[dim]) for dim in stored_dims(plan, dims)]
        dataset = (
            group.create_dataset(key, shape, dtype, fillvalue=np.nan)
            if blank
            else reserve(group, key, shape, dtype)
        )
        _attach(dataset, stored_dims(plan, dims))


def create_restart(
    file: h5py.File, case: Case, range_rows: int, state_rows: int, records: dict[str, np.ndarray]
) -> None:
    """Create the empty datasets for this many ranges of particles, and states of particles.

    The records of a state lie end to end. For each such state, `records` has the place at which
    each row's record begins, and then the end of the last. That is stored as NAME_bounds.
    """
    reserve(file, "restart/lots", (range_rows, 4), np.int64)
    for name, empty in case.new_state(0).items():
        if name in records:
            file[f"restart/{name}_bounds"] = records[name]
            reserve(file, f"restart/{name}", (records[name][-1],), np.float64)
        else:
            reserve(file, f"restart/{name}", (state_rows, *empty.shape[1:]), empty.dtype.type)


def header_size(case: Case, provenance: Provenance) -> int:
    """Return a generous number of bytes for all of a file but its fields and its particles."""
    size = 2**18 + 4 * len(provenance.deck)
    size += sum(len(content) + 2**10 for content in provenance.files.values())
    size += 2 * len(provenance.notes.image) if provenance.notes else 0
    size += 8 * max(
        case.start.balanced_points, 0 if case.start.listed is None else len(case.start.listed)
    )
    size += 8 * case.run.particles if case.method.record_bytes and case.keeps_end_positions else 0
    for plan in case.plans.values():
        samples = math.prod(plan.layout.sample_dims.values())
        size += 2**15 + 32 * samples + 16 * sum(plan.layout.dims.values())
    return size


def checkpoint_size(case: Case, provenance: Provenance) -> int:
    """Return about how many bytes a checkpoint takes. A finished result is often far smaller."""
    return header_size(case, provenance) + file_size(case)


def reserve(group: h5py.Group, name: str, shape: Any, dtype: type) -> h5py.Dataset:
    """Create a dataset whose place in the file is fixed, so that filling it changes no metadata."""
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return group.create_dataset(name, tuple(shape), dtype, dcpl=creation, fill_time="never")


def _attach(dataset: h5py.Dataset, dims: tuple[str, ...]) -> None:
    for axis, dim in zip(dataset.dims, dims, strict=True):
        axis.attach_scale(dataset.parent[dim])
