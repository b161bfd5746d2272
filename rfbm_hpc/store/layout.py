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
from rfbm_hpc.deck.needs import end_state, file_size
from rfbm_hpc.measures.plan import Field, Plan, Slab
from rfbm_hpc.noise.splitting import variance_bound
from rfbm_hpc.store import packing
from rfbm_hpc.store.notes import Notes

FORMAT_VERSION = 3
SLAB_CELLS = 2**20
LIBVER = ("v108", "v110")  # the oldest and newest versions of HDF5 whose structures are used

Deferred = dict[str, np.ndarray]
"""The values of large datasets that have been created but are still to be written, by path."""


@dataclass
class Provenance:
    """The record in a result of how it was made: its deck, input files, starts and merges."""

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


def slabs(plan: Plan) -> Iterator[Slab]:
    """Cut a measurement into slabs of up to about SLAB_CELLS cells."""
    lengths, cells = plan.layout.dims, math.prod(plan.layout.dims.values())
    rows = lengths["step"]
    if (inner := plan.layout.split_dim) is None or (rows > 1 and cells // rows <= SLAB_CELLS):
        yield from ({"step": part} for part in _parts(rows, cells))
        return
    for row in range(rows):
        for part in _parts(lengths[inner], cells // rows):
            yield {"step": slice(row, row + 1), inner: part}


def _parts(length: int, cells: int) -> list[slice]:
    """Cut one dimension. The width is a power of two, so that whole chunks fill each part."""
    most = max(SLAB_CELLS * length // cells, 1)
    width = length if most >= length else 1 << (most.bit_length() - 1)
    return [slice(start, min(start + width, length)) for start in range(0, length, width)]


def box_of(plan: Plan, dims: tuple[str, ...], slab: Slab) -> packing.Box:
    """Return the index of a slab in the dataset of a field that has these dimensions."""
    lengths = plan.layout.lengths
    return tuple(slab.get(dim, slice(0, lengths[dim])) for dim in stored_dims(plan, dims))


def compression_of(plan: Plan, field: Field) -> dict[str, Any]:
    """Return `packing.options` for the dataset of a field, which is written slab by slab."""
    whole, first = (box_of(plan, field.dims, slab) for slab in ({}, next(slabs(plan))))
    shape, part = ([along.stop for along in box] for box in (whole, first))
    return packing.options(shape, field.dtype, part, repeats=field.dtype is np.float64)


def compresses(case: Case, complete: bool) -> bool:
    """Return whether any of the sums, estimates or particles may be written in compressed chunks."""
    fields = ((plan, f) for plan in case.plans.values() for f in plan.layout.fields.values())
    large_state = complete and packing.is_large([end_state(case)], np.uint8)
    return large_state or any(compression_of(plan, f) for plan, f in fields if not f.blank)


def write_header(
    file: h5py.File,
    case: Case,
    provenance: Provenance,
    fraction: float,
    driver: str,
    deferred: Deferred,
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
        dataset = _store(file, f"inputs/{number}", np.frombuffer(content, np.uint8), deferred)
        dataset.attrs.update(name=name, sha256=case.files[name])
    if case.start.listed is not None and not provenance.merged:
        _store(file, "start/order", case.start.order_of_points(case.run.seed), deferred)
    for name, values in case.datasets().items():
        _store(file, name, values, deferred, compression="gzip", compression_opts=1)


def create_measure(
    file: h5py.File,
    case: Case,
    name: str,
    samples: np.ndarray,
    provenance: Provenance,
    deferred: Deferred,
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
        _store(group, dim, scales[dim], deferred).make_scale(dim)
    small = plan.small_datasets(samples)
    if plan.layout.has_step_axis:
        small["time"] = ("step",), plan.rows.stop * case.noise.dt
    for key, (dims, values) in small.items():
        shape = [len(scales[dim]) for dim in stored_dims(plan, dims)]
        _attach(_store(group, key, values.reshape(shape), deferred), stored_dims(plan, dims))
    for key, described in plan.layout.fields.items():
        dims = stored_dims(plan, described.dims)
        shape = [len(scales[dim]) for dim in dims]
        if described.blank:
            dataset = group.create_dataset(key, shape, described.dtype, fillvalue=np.nan)
        else:
            dataset = _reserve(group, key, shape, described.dtype, compression_of(plan, described))
        _attach(dataset, dims)


def create_restart(
    file: h5py.File,
    case: Case,
    range_rows: int,
    state_rows: int,
    records: dict[str, np.ndarray],
    complete: bool,
    deferred: Deferred,
) -> None:
    """Create the empty datasets for this many ranges of particles, and states of particles.

    The records of a state lie end to end. For each such state, `records` has the place at which
    each row's record begins, and then the end of the last. That is stored as NAME_bounds.

    The states are compressed only if the run is `complete`, because compressing them is slow, and
    gains little until particles have been absorbed.
    """
    _reserve(file, "restart/lots", (range_rows, 4), np.int64, {})
    for name, empty in case.new_state(0).items():
        shape, dtype = (state_rows, *empty.shape[1:]), empty.dtype.type
        if name in records:
            _store(file, f"restart/{name}_bounds", records[name], deferred)
            shape, dtype = (int(records[name][-1]),), np.float64
        compression = packing.options(shape, dtype) if complete else {}
        _reserve(file, f"restart/{name}", shape, dtype, compression)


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
    """Return about how many bytes a checkpoint takes at most. Compression often leaves far fewer."""
    return header_size(case, provenance) + file_size(case)


def compression_seconds(case: Case, ranks: int) -> float:
    """Return how much longer a checkpoint may take than one whose sums are all still zero.

    It allows for the slowest data that were tried. A rank compresses those at 60 MB a second, or
    at 25 where a parallel HDF5 does it. The disk is taken to store 500 MB a second.
    """
    rate = 25e6 if h5py.get_config().mpi else 60e6
    return file_size(case) * (1 / (rate * ranks) + 1 / 500e6)


def _store(
    group: h5py.Group, name: str, values: np.ndarray, deferred: Deferred, **if_small: Any
) -> h5py.Dataset:
    """Create a dataset with these values. If it is large, they are left in `deferred` instead."""
    if compression := packing.options(values.shape, values.dtype):
        dataset = group.create_dataset(name, values.shape, values.dtype, **compression)
        deferred[dataset.name[1:]] = values
        return dataset
    dtype = h5py.string_dtype() if values.dtype == object else values.dtype
    return group.create_dataset(name, data=values, dtype=dtype, **if_small)


def _reserve(
    group: h5py.Group, name: str, shape: Any, dtype: type, compression: dict[str, Any]
) -> h5py.Dataset:
    """Create an empty dataset. Unless it is compressed, it has its place in the file at once."""
    if compression:
        return group.create_dataset(name, tuple(shape), dtype, **compression)
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return group.create_dataset(name, tuple(shape), dtype, dcpl=creation, fill_time="never")


def _attach(dataset: h5py.Dataset, dims: tuple[str, ...]) -> None:
    for axis, dim in zip(dataset.dims, dims, strict=True):
        axis.attach_scale(dataset.parent[dim])
