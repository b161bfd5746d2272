"""Images whose values name regions."""

import numpy as np

from rfbm_hpc.anatomy.image import Image


def whole_labels(image: Image) -> np.ndarray | None:
    """None if the values cannot be labels."""
    values = image.labels
    if image.lossy or (values.dtype.kind == "f" and (np.nan_to_num(values) % 1).any()):
        return None
    return values


def among(labels: np.ndarray, ids: set[int]) -> np.ndarray:
    """In slabs, since np.isin makes several wide copies."""
    wanted, found = np.array(sorted(ids), np.int64), np.empty(labels.shape, bool)
    rows = max(2**22 * labels.shape[-1] // max(labels.size, 1), 1)
    for start in range(0, labels.shape[-1], rows):
        part = labels[..., start : start + rows]
        # Ids above 2^24 were rounded when they were saved as single-precision numbers.
        near = wanted.astype(part.dtype) if part.dtype == np.float32 else wanted
        found[..., start : start + rows] = np.isin(part, near)
    return found


def absent(families: dict[int | str, set[int]], labels: np.ndarray) -> str:
    """The names of the families that have no member among the labels."""
    found = np.unique(labels)
    return ", ".join(str(name) for name, ids in families.items() if not among(found, ids).any())
