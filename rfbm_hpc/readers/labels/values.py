"""Images whose values name regions."""

from collections.abc import Iterable, Iterator

import numpy as np

from rfbm_hpc.readers.image import Image, MaskError


def _slabs(values: np.ndarray) -> Iterator[tuple[slice, ...]]:
    """Parts that are compact in memory, for work that makes several wide copies."""
    axis = 0 if values.flags.c_contiguous else values.ndim - 1
    rows = max(2**20 * values.shape[axis] // max(values.size, 1), 1)
    for start in range(0, values.shape[axis], rows):
        yield (*[slice(None)] * axis, slice(start, start + rows))


def restore_whole_numbers(image: Image, step: float = 0.0) -> None:
    """Finds the labels in values such as 0.99998, which are left by storing them in `step`s."""
    values, exact = image.values, True
    if values.dtype.kind != "f" or image.lossy or image.ids is not None:
        return
    for part in _slabs(values):
        finite = np.nan_to_num(values[part], posinf=0, neginf=0)
        off = np.abs(finite - finite.round())
        if (off > np.clip(1e-4 * np.abs(finite), 1e-3, 0.05) + (step < 0.25) * step / 2).any():
            return
        exact &= not off.any()
    if not exact and np.nanmax(np.abs(values)) > 0.5:  # else they are small numbers, and no labels
        image.ids, image.revised = values.round(), True
        image.notes.append("has values that are nearly whole numbers; they are rounded")


def distinct(labels: np.ndarray) -> np.ndarray:
    """The finite values. Labels fill areas, so only the first of each run is sorted."""
    found = [np.empty(0, labels.dtype)]
    for part in _slabs(labels):
        flat = labels[part].ravel("K")
        found += [flat[:1], np.unique(flat[1:][flat[1:] != flat[:-1]])]
    values = np.unique(np.concatenate(found))
    return values[np.isfinite(values)]


def as_stored(ids: Iterable[int], dtype: np.dtype) -> np.ndarray:
    """Ids above 2^24 were rounded when they were saved as single-precision numbers."""
    wide = np.array(list(ids), np.int64)
    with np.errstate(over="ignore"):
        return wide.astype(dtype) if dtype.kind == "f" and dtype.itemsize == 4 else wide


def true_ids(present: np.ndarray, known: Iterable[int], strict: bool = True) -> list[int]:
    """The id that each of an image's values stands for. If `strict`, there must be only one."""
    ids, fits = sorted(set(known)), dict[float, list[int]]()
    for number, stored in zip(ids, as_stored(ids, present.dtype).tolist(), strict=True):
        fits.setdefault(stored, []).append(number)
    found = [fits.get(value, [int(value)]) for value in present.tolist()]
    if strict and (merged := [" and ".join(map(str, some)) for some in found if len(some) > 1]):
        raise MaskError(
            f"holds 32-bit floats, which cannot tell apart the labels {'; '.join(merged[:5])}"
            f"{'; and more' * (len(merged) > 5)}; use the atlas's own file of whole numbers"
        )
    return [some[0] for some in found]


def whole_labels(image: Image) -> np.ndarray | None:
    """None if the values cannot be labels."""
    values = image.labels
    if image.lossy or (values.dtype.kind == "f" and (np.nan_to_num(values) % 1).any()):
        return None
    return values


def among(labels: np.ndarray, ids: set[int]) -> np.ndarray:
    wanted, found = as_stored(sorted(ids), labels.dtype), np.empty_like(labels, bool)
    for part in _slabs(labels):
        found[part] = np.isin(labels[part], wanted)
    return found


def absent(families: dict[int | str, set[int]], labels: np.ndarray) -> str:
    """The names of the families that have no member among the labels."""
    found = distinct(labels)
    return ", ".join(str(name) for name, ids in families.items() if not among(found, ids).any())
