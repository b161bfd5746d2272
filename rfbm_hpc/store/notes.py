"""Notes: whatever users or other programs have added to a result. Each checkpoint keeps them."""

import io
from collections.abc import Iterator
from dataclasses import dataclass

import h5py

from rfbm_hpc.store import integrity, migrations


@dataclass(frozen=True)
class Notes:
    """The additions to one result, held in memory."""

    image: bytes  # an HDF5 file that holds them at their paths
    own_paths: frozenset[str]  # paths in it that only hold notes on our own groups and datasets
    scales: list[tuple[str, int, str]]  # a dataset, its axis, and the scale attached to that


def listing_of(file: h5py.File) -> integrity.Listing:
    """Return the list of the items that we wrote. It is empty for format 1, which has none."""
    return integrity.read_checksums(file) if file.attrs["format_version"] > 1 else {}


def is_ours(group: h5py.Group, name: str, listing: integrity.Listing) -> bool:
    """Return whether rfbm_hpc wrote this member of a group, and not another program."""
    path = f"{group.name.rstrip('/')}/{name}"
    return path in listing if listing else migrations.format_1_owns(group, name)


class OwnGroup(h5py.Group):
    """A view of a group that lists only the members that we wrote."""

    def __init__(self, group: h5py.Group, listing: integrity.Listing) -> None:
        super().__init__(group.id)
        self._listing = listing

    def __iter__(self) -> Iterator[str]:
        return (name for name in super().__iter__() if is_ours(self, name, self._listing))


def notes_in(file: h5py.File) -> Notes | None:
    """Return what has been added to a result, or None if nothing has.

    Format 1 does not say which attributes are ours, so all of its attributes count as notes.
    """
    listing = listing_of(file)
    own_paths: set[str] = set()
    added: list[tuple[h5py.Group, str]] = []
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver=("v108", "v110")) as image:

        def visit(item: h5py.HLObject) -> None:
            own_paths.add(item.name)
            own = listing.get(item.name, {}).get("attributes", ())
            if names := [name for name in integrity.attribute_names(item) if name not in own]:
                copy_attributes(item, image.require_group(item.name), names)
            for name in item if isinstance(item, h5py.Group) else ():
                if is_ours(item, name, listing):
                    visit(item[name])
                elif (item.name, name) != ("/", integrity.CHECKSUMS):
                    _copy(item, image.require_group(item.name), name)
                    added.append((item, name))

        visit(file)
        if not len(image) and not len(image.attrs):
            return None
    scales = [scale for group, name in added for scale in _scales(group, name)]
    return Notes(buffer.getvalue(), frozenset(own_paths), scales)


def add_notes(file: h5py.File, notes: Notes) -> None:
    """Copy notes into a new result. Nothing that the result already has is overwritten."""

    def visit(source: h5py.Group) -> None:
        target = file[source.name] if source.name in file else file.create_group(source.name)
        copy_attributes(source, target, [n for n in source.attrs if n not in target.attrs])
        for name in source:
            if f"{source.name.rstrip('/')}/{name}" in notes.own_paths:
                visit(source[name])
            elif name not in target:
                _copy(source, target, name)

    with h5py.File(io.BytesIO(notes.image), "r") as image:
        visit(image)
    # References do not survive a copy to another file.
    for path, axis, scale in notes.scales:
        if scale in file and file[scale].is_scale and path not in notes.own_paths:
            file[path].dims[axis].attach_scale(file[scale])


def copy_attributes(source: h5py.HLObject, target: h5py.HLObject, names: list[str]) -> None:
    for name in names:
        target.attrs.create(name, source.attrs[name], dtype=source.attrs.get_id(name).dtype)


def _copy(source: h5py.Group, target: h5py.Group, name: str) -> None:
    if not isinstance(link := source.get(name, getlink=True), h5py.HardLink):
        target[name] = link
        return
    source.copy(name, target)
    for dataset in _datasets(target[name]):
        for key in ("DIMENSION_LIST", "REFERENCE_LIST"):
            if key in dataset.attrs:
                del dataset.attrs[key]


def _datasets(item: h5py.HLObject) -> list[h5py.Dataset]:
    found = [item]
    if isinstance(item, h5py.Group):
        item.visititems(lambda _, member: found.append(member))
    return [member for member in found if isinstance(member, h5py.Dataset)]


def _scales(group: h5py.Group, name: str) -> list[tuple[str, int, str]]:
    """Return the entries of `Notes.scales` for all the datasets in one member of a group."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        return []
    return [
        (dataset.name, axis, scale.name)
        for dataset in _datasets(group[name])
        if "DIMENSION_LIST" in dataset.attrs
        for axis, dim in enumerate(dataset.dims)
        for scale in dim.values()
    ]
