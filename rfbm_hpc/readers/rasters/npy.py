"""NumPy's files, which go by page, row and column."""

import io
import math

import numpy as np

from rfbm_hpc.readers.image import Image, MaskError, Reading, check_size, spatial


def read_npy(content: bytes, reading: Reading) -> Image:
    stream, npy = io.BytesIO(content), np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    check_size(shape)
    if dtype.hasobject:
        raise MaskError("holds Python objects; save an array of numbers")
    if len(content) - stream.tell() < math.prod(shape) * dtype.itemsize:
        raise MaskError("is cut short; copy it again")
    values = np.load(io.BytesIO(content), allow_pickle=False)
    channels = 1
    if values.ndim > 3 or (values.ndim == 3 and (shape[-1] == 1 or reading.channel is not None)):
        values, channels = reading.chosen(values, -1, "channels on its last axis"), shape[-1]
    image = Image(spatial(values.T), channels=channels)
    if image.values.ndim == 3 and len(image.values) <= 4:
        image.notes.append(
            f"is read as a volume {len(image.values)} voxels wide; if its last axis holds colours, "
            f"choose one with `channel`"
        )
    return image
